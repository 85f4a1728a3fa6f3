//! Tokens and rights.

use super::{pin, pin_variants};
use crate::message::{Caller, Hello, IssuedToken, Right, Rights, Secret};

pub fn token() -> IssuedToken {
    IssuedToken { digest: [b'd'; 32], rights: Rights::everywhere(Right::Read).on("s", Right::Write) }
}

#[test]
fn tokens_and_rights_are_pinned() {
    let mut hello = Hello::new(Caller::Client);
    hello.token = Some(Secret::new("hush"));
    pin(&hello, "'FRSH 01 00 01 04 'hush");
    assert!(!format!("{hello:?}").contains("hush"));
    pin_variants(vec![(Right::Read, "00"), (Right::Write, "01"), (Right::Admin, "02")]);
}
