//! The words of a piece of SQL. It is never parsed: this only finds the names that PostgreSQL is then asked about.

#[derive(Debug, PartialEq, Eq)]
pub enum Token<'a> {
    /// A keyword or a name, as PostgreSQL would fold it.
    Word(String),
    /// What is between the quotes of a string.
    Literal(&'a str),
    Sign(char),
}

/// Leaves out spaces and comments.
pub fn tokens(mut rest: &str) -> impl Iterator<Item = Token<'_>> {
    std::iter::from_fn(move || {
        rest = skip_blanks(rest);
        let first = rest.chars().next()?;
        let token;
        (token, rest) = if let Some(string) = rest.strip_prefix(['e', 'E']).and_then(|rest| rest.strip_prefix('\'')) {
            let (literal, rest) = quoted(string, '\'', true);
            (Token::Literal(literal), rest)
        } else if first == '\'' {
            let (literal, rest) = quoted(&rest[1..], first, false);
            (Token::Literal(literal), rest)
        } else if first == '"' {
            let (name, rest) = quoted(&rest[1..], first, false);
            (Token::Word(name.replace("\"\"", "\"")), rest)
        } else if let Some(tag) = dollar_tag(rest) {
            let (literal, rest) = rest[tag.len()..].split_once(tag).unwrap_or((&rest[tag.len()..], ""));
            (Token::Literal(literal), rest)
        } else if is_letter(first) {
            let end = rest.find(|c: char| !(is_letter(c) || c.is_ascii_digit() || c == '$')).unwrap_or(rest.len());
            (Token::Word(rest[..end].to_ascii_lowercase()), &rest[end..])
        } else {
            (Token::Sign(first), &rest[1..])
        };
        Some(token)
    })
}

/// Whether it is a query, rather than a command that could outlast its transaction or write outside of it.
pub fn is_query(statement: &str) -> bool {
    let first = tokens(statement).find(|token| *token != Token::Sign('('));
    matches!(first, Some(Token::Word(word)) if ["select", "with", "values", "table"].contains(&&*word))
}

/// Whether PostgreSQL might read this text as a time that depends on the clock, such as `today` or `10:00 tomorrow`.
pub fn may_mean_now(text: &str) -> bool {
    let is_among = |word: &str, list: &[&str]| list.iter().any(|listed| word.eq_ignore_ascii_case(listed));
    let words = text
        .split(|c: char| !c.is_alphabetic())
        .filter(|word| !is_among(word, &["", "allballs", "epoch", "infinity", "null"]));
    let considered = if text.contains(|c: char| c.is_ascii_digit()) { 4 } else { 1 };
    words.take(considered).any(|word| is_among(word, &["now", "today", "tomorrow", "yesterday"]))
}

fn is_letter(c: char) -> bool {
    c.is_ascii_alphabetic() || c == '_' || !c.is_ascii()
}

fn skip_blanks(mut rest: &str) -> &str {
    let mut depth = 0_usize;
    loop {
        if let Some(after) = rest.strip_prefix("/*") {
            (rest, depth) = (after, depth + 1);
        } else if let Some(after) = rest.strip_prefix("*/").filter(|_| depth > 0) {
            (rest, depth) = (after, depth - 1);
        } else if depth == 0 && rest.starts_with("--") {
            rest = rest.trim_start_matches(|c| c != '\n' && c != '\r');
        } else if let Some(after) = rest.strip_prefix(|c: char| depth > 0 || c.is_ascii_whitespace() || c == '\x0b') {
            rest = after;
        } else {
            return rest;
        }
    }
}

/// Splits at the closing quote. One that is doubled stands for itself.
fn quoted(text: &str, quote: char, has_escapes: bool) -> (&str, &str) {
    let mut chars = text.char_indices().peekable();
    while let Some((at, c)) = chars.next() {
        if c == '\\' && has_escapes {
            chars.next();
        } else if c == quote && chars.next_if(|&(_, next)| next == quote).is_none() {
            return (&text[..at], &text[at + 1..]);
        }
    }
    (text, "")
}

/// The `$tag$` that the text starts with.
fn dollar_tag(text: &str) -> Option<&str> {
    let name = text.strip_prefix('$').filter(|name| !name.starts_with(|c: char| c.is_ascii_digit()))?;
    let length = name.find(|c: char| !(is_letter(c) || c.is_ascii_digit()))?;
    name[length..].starts_with('$').then(|| &text[..length + 2])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::{ProptestConfig, proptest};
    use proptest::test_runner::RngSeed;

    use super::Token::{Literal, Sign, Word};
    use super::{is_query, may_mean_now, tokens};

    #[test]
    fn no_quote_or_comment_hides_a_call_or_makes_one_up() {
        let text = r#"A/* f( /* ' */ */"B ""c"-- g('
            'it''s\' E'\'' $x$ '$$ $x$ $1 né$("#;
        let expected = [
            Word("a".into()),
            Word("B \"c".into()),
            Literal(r"it''s\"),
            Literal(r"\'"),
            Literal(" '$$ "),
            Sign('$'),
            Sign('1'),
            Word("né$".into()),
            Sign('('),
        ];
        assert_eq!(tokens(text).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn only_queries_are_taken() {
        assert!(["-- x\n((SELECT 1))", "with a as (select) table a", "values (1)"].into_iter().all(is_query));
        assert!(!["", "commit", "/* select */ copy t to program 'x'", "selected", "do ''"].into_iter().any(is_query));
    }

    #[test]
    fn text_that_could_be_the_time_is_told_from_prose() {
        assert!(
            ["now", " Today ", "10:00 pm tomorrow", "(-infinity,now)", "[epoch,now)", "{NULL,now}"]
                .into_iter()
                .all(may_mean_now)
        );
        assert!(!["", "buy now", "nowhere", "2026-01-01"].into_iter().any(may_mean_now));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(8), ..ProptestConfig::default() })]

        #[test]
        fn any_text_is_read_to_its_end(text in r#"[-/*'"$\\eé1 \n(]{0,24}"#) {
            assert!(tokens(&text).count() <= text.len());
        }
    }
}
