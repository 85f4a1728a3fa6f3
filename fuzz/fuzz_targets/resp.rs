//! Gives arbitrary bytes to the parser of the Redis protocol. How they are cut into pieces must make no difference.
//!
//! With cargo-fuzz, on the stable toolchain:
//!
//! ```sh
//! cargo fuzz run --sanitizer none resp -- -max_total_time=60 -dict=fuzz/resp.dict
//! ```

#![no_main]

use freshbound_protocol::resp::{Malformed, Parser};

/// The words of each request with where it ended, and what stopped the parser.
type Parsed = (Vec<(Vec<Vec<u8>>, usize)>, Option<Malformed>);

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&piece, stream)) = input.split_first() else { return };
    let whole = parse(stream, stream.len());
    assert_eq!(parse(stream, 1), whole);
    assert_eq!(parse(stream, usize::from(piece) + 2), whole);
});

fn parse(stream: &[u8], piece: usize) -> Parsed {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let (mut start, mut arrived) = (0, 0);
    loop {
        match parser.next(&stream[start..arrived]) {
            Ok(Some(request)) => {
                assert!((1..=arrived - start).contains(&request.length));
                start += request.length;
                requests.push((request.words.iter().map(|word| word.to_vec()).collect(), start));
            }
            Ok(None) if arrived < stream.len() => arrived = stream.len().min(arrived + piece),
            Ok(None) => return (requests, None),
            Err(malformed) => return (requests, Some(malformed)),
        }
    }
}
