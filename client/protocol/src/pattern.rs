//! Patterns of names, as Redis has them: `*`, `?`, `[a-z]`, `[^a-z]`, and `\` before a byte that stands for itself.

/// Takes at most the product of the two lengths in steps.
pub fn matches(pattern: &[u8], name: &[u8]) -> bool {
    // Only a lone star matches the empty name.
    if name.is_empty() {
        return pattern.is_empty() || pattern == b"*";
    }
    let (mut pattern, mut name) = (pattern, name);
    // Only the latest star ever needs to take more.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    while let [byte, rest_of_name @ ..] = name {
        if let [b'*', rest @ ..] = pattern {
            (pattern, after_star) = (rest, Some((rest, rest_of_name)));
        } else if let Some(rest) = match_one(pattern, *byte) {
            (pattern, name) = (rest, rest_of_name);
        } else if let Some(retry) = after_star {
            (pattern, name) = retry;
            after_star = name.split_first().map(|(_, later)| (pattern, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What every name that matches starts with.
pub fn prefix(pattern: &[u8]) -> &[u8] {
    &pattern[..pattern.iter().position(|byte| b"*?[\\".contains(byte)).unwrap_or(pattern.len())]
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    match pattern {
        [] => None,
        [b'?', rest @ ..] => Some(rest),
        [b'[', b'^', class @ ..] => Some(match_class(class, byte)).filter(|(is_in, _)| !is_in).map(|(_, rest)| rest),
        [b'[', class @ ..] => Some(match_class(class, byte)).filter(|(is_in, _)| *is_in).map(|(_, rest)| rest),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte).then_some(rest),
    }
}

/// A class that is never closed runs to the end of the pattern.
fn match_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in = false;
    loop {
        let (from, to, rest) = match class {
            [b'\\', only, rest @ ..] => (only, only, rest),
            [] => return (is_in, class),
            [b']', rest @ ..] => return (is_in, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [only, rest @ ..] => (only, only, rest),
        };
        // Redis compares the ends of a range as C's signed characters.
        let [from, to, byte] = [*from, *to, byte].map(u8::cast_signed);
        is_in |= (from.min(to)..=from.max(to)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::{matches, prefix};

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, hits, misses) in [
            ("*", &["", "a"][..], &[][..]),
            ("h?llo", &["hello"], &["hllo", "helloo"]),
            ("a*b*c", &["abc", "aXbbYc", "abcbc"], &["ab", "abcd"]),
            ("h[^e]y", &["hay"], &["hey", "hy"]),
            ("[c-a]", &["b"], &["d", "-"]),
            ("[a\\]]x", &["]x", "ax"], &["\\x"]),
            ("a\\*", &["a*"], &["ab"]),
            ("[ab", &["a"], &["[ab"]),
            ("a\\", &["a\\"], &["a"]),
        ] {
            for name in hits {
                assert!(matches(pattern.as_bytes(), name.as_bytes()), "{pattern} {name}");
                assert!(name.as_bytes().starts_with(prefix(pattern.as_bytes())), "{pattern} {name}");
            }
            misses.iter().for_each(|name| assert!(!matches(pattern.as_bytes(), name.as_bytes()), "{pattern} {name}"));
        }
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        assert!(!matches(&[&b"a*".repeat(500)[..], b"b"].concat(), &[b'a'; 2000]));
    }
}
