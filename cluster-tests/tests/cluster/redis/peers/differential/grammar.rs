//! Random commands whose replies depend on time and chance only in ways that can still be checked.
//!
//! So a life either has ended or outlasts the test, and no two relative lives are close.

use std::collections::HashMap;
use std::fmt;
use std::sync::LazyLock;

use cluster_tests::resp::encode;
use fastrand::Rng;

/// Rules, a line each: `name = form | form`. A rule's name in a form stands for one of its forms, and with `*` for up
/// to three. Words in capitals are sent in any case, and others as they are, with `%` before a byte in hexadecimal.
const RULES: &str = include_str!("rules.txt");

const DATABASES: [&str; 3] = ["0", "1", "15"];

/// In seconds. Every deadline that the rules spell out is between these, or after both.
const NEAR_LIVES: std::ops::Range<i64> = 1000..1_000_000_000;
const FAR_LIVES: std::ops::Range<i64> = 8_000_000_000_000_000..8_100_000_000_000_000;

pub fn is_from_a_relative_life(deadline_in_seconds: i64) -> bool {
    deadline_in_seconds < 4_000_000_000 || (FAR_LIVES.start..9_000_000_000_000_000).contains(&deadline_in_seconds)
}

#[derive(Clone)]
pub struct Command {
    pub words: Vec<Vec<u8>>,
    is_inline: bool,
}

impl Command {
    pub fn of(line: &str) -> Self {
        Self { words: line.split(' ').map(literal).collect(), is_inline: false }
    }

    pub fn name(&self) -> String {
        String::from_utf8_lossy(&self.words[0]).to_lowercase()
    }

    pub fn is(&self, line: &str) -> bool {
        self.words.join(&b' ').eq_ignore_ascii_case(line.as_bytes())
    }

    pub fn bytes(&self) -> Vec<u8> {
        if self.is_inline { format!("{self}\r\n").into() } else { encode(&self.words) }
    }
}

/// As an inline command.
impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let spell = |word: &Vec<u8>| match word.escape_ascii().to_string() {
            text if text.len() > word.len() => format!("\"{text}\""),
            text if text.is_empty() || text.contains(' ') => format!("'{text}'"),
            text => text,
        };
        f.write_str(&self.words.iter().map(spell).collect::<Vec<_>>().join(" "))
    }
}

pub struct Grammar {
    dice: Rng,
    protocol: u8,
}

impl Grammar {
    pub fn new(seed: u64, protocol: u8) -> Self {
        Self { dice: Rng::with_seed(seed), protocol }
    }

    /// Reads all that there is.
    pub fn audit() -> Vec<Command> {
        let reads = forms("key")
            .into_iter()
            .flat_map(|key| ["GET", "HGETALL", "PEXPIRETIME"].map(|name| Command::of(&format!("{name} {key}"))));
        let start = |database| [&format!("SELECT {database}"), "KEYS *", "DBSIZE"].map(Command::of);
        DATABASES.into_iter().flat_map(|database| start(database).into_iter().chain(reads.clone())).collect()
    }

    pub fn any(&mut self) -> Vec<Command> {
        match self.dice.u8(..100) {
            0..80 => self.about_keys(),
            80..84 => self.transaction(),
            84..90 => self.command("tracking"),
            _ => self.command("connection"),
        }
    }

    pub fn about_keys(&mut self) -> Vec<Command> {
        self.command("data")
    }

    pub fn watch(&mut self) -> Vec<Command> {
        self.command("watch")
    }

    pub fn transaction(&mut self) -> Vec<Command> {
        let queued: Vec<_> = (0..self.dice.u8(..5)).flat_map(|_| self.command("queued")).collect();
        [vec![Command::of("MULTI")], queued, self.command("ending"), vec![Command::of("DISCARD")]].concat()
    }

    /// One command, and any that has to follow it.
    fn command(&mut self, rule: &str) -> Vec<Command> {
        let mut words = Vec::new();
        self.expand(rule, &mut words);
        // If the second overlaps with the third, Redis 7.0 replies twice.
        if words.iter().filter(|word| word.eq_ignore_ascii_case(b"prefix")).count() > 2 {
            return self.command(rule);
        }
        match self.dice.u8(..40) {
            // Bare, these describe the server.
            _ if [&b"command"[..], b"info"].iter().any(|name| words[0].eq_ignore_ascii_case(name)) => {}
            0 => words.truncate(self.dice.usize(1..=words.len())),
            1 => self.expand("key", &mut words),
            _ => {}
        }
        let command = Command { words, is_inline: self.dice.u8(..8) == 0 };
        let on_key = |name: &str, key: &Vec<u8>| Command { words: vec![name.into(), key.clone()], is_inline: false };
        let sequel = match (&*command.name(), &command.words[1..]) {
            ("randomkey", _) => Some(Command::of("KEYS *")),
            ("hrandfield", [key, ..]) => Some(on_key("HGETALL", key)),
            // Redis counts a key that was set with a past deadline until something looks at it.
            ("set", [key, _, _, _, ..]) => Some(on_key("EXISTS", key)),
            ("reset", _) => Some(Command::of(&format!("HELLO {}", self.protocol))),
            _ => None,
        };
        [command].into_iter().chain(sequel).collect()
    }

    fn expand(&mut self, symbol: &str, words: &mut Vec<Vec<u8>>) {
        let (dice, repeated) = (&mut self.dice, symbol.strip_suffix('*').filter(|rule| !forms(rule).is_empty()));
        let word = match symbol {
            _ if let Some(rule) = repeated => {
                return (0..dice.choice([0, 0, 1, 1, 1, 2, 3]).unwrap()).for_each(|_| self.expand(rule, words));
            }
            _ if let Some(form) = dice.choice(forms(symbol)) => {
                return form.split(' ').for_each(|symbol| self.expand(symbol, words));
            }
            "<seconds>" => self.life().to_string().into(),
            "<millis>" => (1000 * self.life()).to_string().into(),
            "<integer>" => (dice.i64(..) >> dice.u8(..64)).to_string().into(),
            "<float>" => format!("{}.{}e{}", dice.i32(..) >> dice.u8(..32), dice.u64(..), dice.i8(-25..25)).into(),
            "<pattern>" => (0..dice.u8(..7)).map(|_| *dice.choice(b"**??[[]]^-\\abh:1\xff").unwrap()).collect(),
            "<text>" => (0..dice.u8(1..12)).map(|_| dice.lowercase() as u8).collect(),
            "<long>" => vec![b'x'; dice.usize(60..80)],
            _ if symbol.bytes().all(|byte| byte.is_ascii_uppercase()) => {
                symbol.bytes().map(|byte| if dice.u8(..4) == 0 { byte.to_ascii_lowercase() } else { byte }).collect()
            }
            _ => literal(symbol),
        };
        words.push(word);
    }

    fn life(&mut self) -> i64 {
        let lives = if self.dice.u8(..8) == 0 { FAR_LIVES } else { NEAR_LIVES };
        self.dice.i64(lives)
    }
}

fn forms(rule: &str) -> Vec<&'static str> {
    static FORMS: LazyLock<HashMap<&str, Vec<&str>>> = LazyLock::new(|| {
        let mut forms = HashMap::<_, Vec<_>>::new();
        for (name, line) in RULES.lines().filter_map(|line| line.split_once(" = ")) {
            forms.entry(name).or_default().extend(line.split(" | "));
        }
        forms
    });
    FORMS.get(rule).cloned().unwrap_or_default()
}

/// A lone `%` is the empty word.
fn literal(text: &str) -> Vec<u8> {
    let mut parts = text.split('%');
    let mut word = Vec::from(parts.next().unwrap_or_default());
    for (byte, rest) in parts.filter_map(|part| part.split_at_checked(2)) {
        word.push(u8::from_str_radix(byte, 16).unwrap());
        word.extend(rest.bytes());
    }
    word
}
