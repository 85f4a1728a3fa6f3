//! Gives arbitrary bytes to everything that reads from a connection. What is taken must survive being encoded again.
//!
//! With cargo-fuzz, on the stable toolchain:
//!
//! ```sh
//! cargo fuzz run --sanitizer none wire -- -max_total_time=60
//! ```

#![no_main]

use freshbound_protocol::message::{BlockCall, Call, FromNode, Greeting, Hello};
use freshbound_protocol::{codec, frame};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    read_message(input);
    let mut stream = input;
    while let Ok(Some(message)) = frame::first(stream, frame::REQUEST) {
        read_message(message);
        stream = &stream[frame::HEADER_BYTES + message.len()..];
    }
});

// Values are compared, and not bytes, because a number may be spelt wider than it needs to be.
fn read_message(message: &[u8]) {
    if let Ok(hello) = Hello::parse(message) {
        assert_eq!(Hello::parse(&codec::encode(&hello)), Ok(hello));
    }
    if let Ok(greeting) = codec::decode::<Greeting>(message) {
        assert_eq!(codec::decode(&codec::encode(&greeting)), Ok(greeting));
    }
    if let Ok(call) = codec::decode_request::<Call>(message) {
        if let Err(refusal) = call.request.check() {
            assert!(!refusal.to_string().is_empty());
        }
        assert_eq!(codec::decode_request(&codec::encode(&call)), Ok(call));
    }
    if let Ok(call) = codec::decode_request::<BlockCall>(message) {
        call.check().ok();
        assert_eq!(codec::decode_request(&codec::encode(&call)), Ok(call));
    }
    if let Ok(from_node) = codec::decode::<FromNode>(message) {
        assert_eq!(codec::decode(&codec::encode(&from_node)), Ok(from_node));
    }
}
