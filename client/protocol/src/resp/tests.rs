use super::{KEY_BYTES, LONGEST_LINE, Malformed, Parser, integer, split_get};

type Parsed = (Vec<Vec<Vec<u8>>>, Option<Malformed>);

/// Feeds `input` in pieces of `step` bytes.
fn parse(input: &[u8], step: usize) -> Parsed {
    let (mut parser, mut requests, mut start) = (Parser::default(), Vec::new(), 0);
    for end in (0..input.len()).step_by(step).chain([input.len()]) {
        loop {
            match parser.next(&input[start..end]) {
                Ok(None) => break,
                Ok(Some(request)) => {
                    requests.push(request.words.iter().map(|word| word.to_vec()).collect());
                    start += request.length;
                }
                Err(malformed) => return (requests, Some(malformed)),
            }
        }
    }
    (requests, None)
}

fn words(input: &str) -> Vec<Vec<String>> {
    let (requests, malformed) = parse(input.as_bytes(), 1);
    assert_eq!(malformed, None);
    requests.into_iter().map(|words| words.into_iter().map(|word| String::from_utf8(word).unwrap()).collect()).collect()
}

#[test]
fn arrays_and_lines_may_follow_each_other() {
    let input = "*2\r\n$3\r\nGET\r\n$4\r\na\r\nb\r\nPING\n*0\r\n*-1\r\n\r\n*1\r\n$0\r\n\r\n*1\r\n$1";
    assert_eq!(words(input), [vec!["GET", "a\r\nb"], vec!["PING"], vec![], vec![], vec![], vec![""]]);
}

#[test]
fn the_short_way_takes_a_get_only_as_the_parser_would() {
    let whole = b"*2\r\n$3\r\ngEt\r\n$10\r\nkey\r\n01234\r\n*1";
    assert_eq!(split_get(whole), Some((&b"key\r\n01234"[..], &b"*1"[..])));
    assert!((0..whole.len() - 2).all(|end| split_get(&whole[..end]).is_none()));
    for (at, byte) in (0..whole.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
        let mut input = whole.to_vec();
        input[at] = byte;
        let Some((key, rest)) = split_get(&input) else { continue };
        let mut parser = Parser::default();
        let request = parser.next(&input).unwrap().unwrap();
        assert!(request.words[0].eq_ignore_ascii_case(b"get") && request.words[1..] == [key]);
        assert_eq!(request.length, input.len() - rest.len());
    }
    let of_length = |length| format!("*2\r\n$3\r\nGET\r\n${length}\r\n{}\r\n", "k".repeat(length as usize));
    let is_taken =
        [0, KEY_BYTES.most, KEY_BYTES.most + 1].map(|length| split_get(of_length(length).as_bytes()).is_some());
    assert_eq!(is_taken, [true, true, false]);
}

#[test]
fn words_on_a_line_may_be_quoted() {
    assert_eq!(
        words(" set\t\"a \\x41\\n\\\"\" 'it\\'s\\n' x\"y z\" ''\r\n"),
        [["set", "a A\n\"", "it's\\n", "xy z", ""]]
    );
}

#[test]
fn what_is_malformed_is_refused_from_its_header() {
    let long = "1".repeat(LONGEST_LINE);
    for (input, cause) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*+1\r\n", "invalid multibulk length"),
        ("*99999999\r\n", "keys and fields in a request"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        ("*1\r\n$9223372036854775807\r\n", "bytes in a request"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("*1\r\n$1\r\nabc", "expected CRLF"),
        ("get \"a\n", "unbalanced quotes"),
        ("get 'a'b\n", "unbalanced quotes"),
        (&long, "too big inline request"),
        (&format!("*{long}"), "too big mbulk count string"),
    ] {
        let error = parse(input.as_bytes(), 7).1.unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn how_the_bytes_arrive_changes_nothing() {
    let mut random = fastrand::Rng::with_seed(7);
    let valid = b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\nset \"a\\x41\" 'b'\r\n*1\r\n$4\r\nPING\r\n";
    for _ in 0..20_000 {
        let mut input = valid.to_vec();
        for _ in 0..random.usize(..4) {
            input[random.usize(..valid.len())] = *random.choice(b"*$\r\n\"'\\x-019 \0\xff").unwrap();
        }
        assert_eq!(parse(&input, random.usize(1..9)), parse(&input, input.len()), "{}", input.escape_ascii());
    }
}

#[test]
fn an_integer_has_one_spelling() {
    assert_eq!(["0", "-7", "-9223372036854775808"].map(|text| integer(text.as_bytes())), [0, -7, i64::MIN].map(Some));
    for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808"] {
        assert_eq!(integer(text.as_bytes()), None, "{text:?}");
    }
}
