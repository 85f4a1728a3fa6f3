//! The words of a query that mean more than their text: `:key`, `:value`, `@NAME` and `now`.
//!
//! Data may be spelt the same way, so each is special only where it has to be, and has an escape there.

use bytes::Bytes;
use clap::builder::TypedValueParser;
use freshbound_client::{Operand, Query, Term};
use freshbound_protocol::order::Kind;

use crate::cli::output::escape;
use crate::cli::range::bytes;
use crate::settings::units::parse_duration;

/// A field that is itself called `:key` or `:value` takes one colon more.
pub(super) fn term(word: &[u8], kind: Kind) -> Term {
    let colons = word.iter().take_while(|&&byte| byte == b':').count();
    let term = match (colons, &word[colons..]) {
        (1, b"key") => Term::key(),
        (1, b"value") => Term::value(),
        (2.., b"key" | b"value") => Term::field(&word[1..]),
        _ => Term::field(word),
    };
    Term { kind, ..term }
}

#[derive(clap::Args)]
pub(super) struct Parameters {
    /// Let @NAME stand for this key or value; text that starts with @ is then written with @@
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = binding(Kind::Text))]
    texts: Vec<(String, Operand)>,
    /// The same for a number, which may be `now` or a time such as `now-1h`
    #[arg(long = "param-number", value_name = "NAME=VALUE", value_parser = binding(Kind::Number))]
    numbers: Vec<(String, Operand)>,
}

impl Parameters {
    /// What a key or a value stands for.
    pub fn operand(&self, word: &Bytes, kind: Kind) -> Result<Operand, String> {
        let Some(name) = word.strip_prefix(b"@").filter(|_| self.all().next().is_some()) else {
            return constant(word.clone(), kind);
        };
        if name.starts_with(b"@") {
            return constant(word.slice(1..), kind);
        }
        let known = self.all().find(|(known, _)| known.as_bytes() == name);
        known.map(|(name, _)| Operand::parameter(name)).ok_or_else(|| {
            format!("no --param gives @{name} a value; for that very text, write @@{name}", name = escape(name))
        })
    }

    pub fn bind(&self, query: Query) -> Result<Query, String> {
        self.all().try_fold(query, |query, (name, value)| {
            if query.parameters.iter().any(|(bound, _)| bound == name) {
                return Err(format!("the parameter {name:?} is given twice"));
            }
            Ok(query.bind(name, value.clone()))
        })
    }

    fn all(&self) -> impl Iterator<Item = &(String, Operand)> {
        self.texts.iter().chain(&self.numbers)
    }
}

fn binding(kind: Kind) -> impl TypedValueParser<Value = (String, Operand)> {
    bytes().try_map(move |word| {
        let name = word.iter().position(|&byte| byte == b'=').and_then(|end| str::from_utf8(&word[..end]).ok());
        let name = name.filter(|name| !name.is_empty() && !name.starts_with('@'));
        let name = name.ok_or("expected NAME=VALUE, with no @ before the name")?;
        Ok::<_, String>((name.to_owned(), constant(word.slice(name.len() + 1..), kind)?))
    })
}

fn constant(word: Bytes, kind: Kind) -> Result<Operand, String> {
    if kind.sort_key(&word).is_some() {
        return Ok(word.into());
    }
    let text = escape(&word);
    let seconds = |span: &str| {
        let span = parse_duration(span).map_err(|cause| format!("in \"{text}\": {cause}"))?;
        let whole = i64::try_from(span.as_secs()).ok().filter(|_| span.subsec_nanos() == 0);
        whole.ok_or_else(|| format!("in \"{text}\": a query reads the time in whole seconds"))
    };
    match text.split_at_checked("now-".len()) {
        Some(("now-", span)) => Ok(Operand::Now(-seconds(span)?)),
        Some(("now+", span)) => Ok(Operand::Now(seconds(span)?)),
        _ if text == "now" => Ok(Operand::now()),
        _ => Err(format!("\"{text}\" is not a number such as -12.5 or 3e8, nor a time such as now or now-1h")),
    }
}
