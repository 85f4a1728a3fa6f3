//! What a page asks its reader to do. CONTRIBUTING.md lists the languages and the markers.

use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag};

/// What a page can need beyond Freshbound. Each is the name of a module, by which `.ci/run` picks its tests.
const NEEDS: [&str; 3] = ["air_routes", "postgres", "redis"];

pub struct Script {
    pub group: String,
    pub steps: Vec<Step>,
}

pub struct Step {
    /// The page and the line of its block.
    pub place: String,
    pub action: Action,
}

pub enum Action {
    Command { text: String, output: Option<String> },
    Rust { code: String, is_run: bool },
}

#[derive(Clone, Copy, PartialEq)]
enum Treatment {
    Run,
    IgnoreOutput,
    Skip,
}

impl Script {
    pub fn read(page: &str, text: &str) -> Self {
        let mut script = Self { group: "guides".to_owned(), steps: Vec::new() };
        let (mut usual, mut next) = (Treatment::Run, None);
        let mut events = Parser::new(text).into_offset_iter();
        while let Some((event, range)) = events.next() {
            let place = format!("{page}:{}", 1 + text[..range.start].lines().count());
            let actions = match event {
                Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(language))) => {
                    let lines = events.by_ref().map_while(|(event, _)| match event {
                        Event::Text(line) => Some(line.into_string()),
                        _ => None,
                    });
                    actions(&language, &lines.collect::<String>(), next.take().unwrap_or(usual))
                }
                Event::Start(Tag::HtmlBlock) => {
                    let Some((word, rest)) = marker(&text[range]) else { continue };
                    match word {
                        _ if rest.is_empty() => panic!("{place}: the marker needs a colon, and its reason or its text"),
                        "sh" | "rust" => {}
                        "skip" => next = Some(Treatment::Skip),
                        "skip all" => usual = Treatment::Skip,
                        "varies" => next = Some(Treatment::IgnoreOutput),
                        "needs" if NEEDS.contains(&rest) => script.group = rest.to_owned(),
                        _ => panic!("{place}: CONTRIBUTING.md has no marker `{word}: {rest}`"),
                    }
                    actions(word, rest, Treatment::Run)
                }
                _ => continue,
            };
            script.steps.extend(actions.into_iter().map(|action| Step { place: place.clone(), action }));
        }
        script
    }

    /// Otherwise the page takes it that `freshbound dev` is running.
    pub fn starts_nodes(&self) -> bool {
        let starts = |text: &str| text.starts_with("freshbound dev") || text.starts_with("freshbound serve");
        self.steps.iter().any(|step| matches!(&step.action, Action::Command { text, .. } if starts(text)))
    }
}

/// The two parts of `<!-- test WORD: REST -->`.
fn marker(html: &str) -> Option<(&str, &str)> {
    let inside = html.trim().strip_prefix("<!-- test ")?.strip_suffix("-->")?;
    let (word, rest) = inside.split_once(':').unwrap_or((inside, ""));
    Some((word, rest.trim()))
}

fn actions(language: &str, block: &str, treatment: Treatment) -> Vec<Action> {
    let command = |text| Action::Command { text, output: None };
    match language {
        "rust" => vec![Action::Rust { code: block.to_owned(), is_run: treatment != Treatment::Skip }],
        _ if treatment == Treatment::Skip => Vec::new(),
        "sh" => whole_lines(block).into_iter().filter(|line| !line.starts_with('#')).map(command).collect(),
        "console" => session(block, treatment == Treatment::Run),
        "sql" => vec![command(format!("psql --set ON_ERROR_STOP=1 <<'END'\n{block}END"))],
        "toml" => vec![command(format!("freshbound config check --config /dev/stdin <<'END'\n{block}END"))],
        _ => Vec::new(),
    }
}

/// Commands after a `$`, each followed by what it prints.
fn session(block: &str, compares_output: bool) -> Vec<Action> {
    let exchange = |exchange: &str| {
        let (text, output) = exchange.split_once('\n').unwrap_or((exchange, ""));
        Action::Command { text: text.to_owned(), output: compares_output.then(|| output.to_owned()) }
    };
    block.strip_prefix("$ ").expect("a console block starts with `$ `").split("\n$ ").map(exchange).collect()
}

/// The lines that are not blank, each with those that continue it.
fn whole_lines(block: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for line in block.lines().filter(|line| !line.trim().is_empty()) {
        match lines.last_mut() {
            Some(last) if last.ends_with(['\\', '|']) || last.ends_with("&&") => *last += &format!("\n{line}"),
            _ => lines.push(line.to_owned()),
        }
    }
    lines
}
