//! Object spaces.

use super::{SPAN, Table, pin_variants};
use crate::data::Tier;
use crate::id::{ClusterId, SpaceId, Version};
use crate::message::{
    Access, Base, BlockCall, BlockFailure, BlockReply, Chore, Fate, LedgerAnswer, LedgerQuestion, Narrowing,
    ObjectCommand, ObjectCommit, Refusal, SpaceOptions, Warming,
};
use crate::object::{Block, BlockId, ObjectLease};

pub const LEASE: ObjectLease = ObjectLease { since: Version(6), nonce: 7 };
const ID: BlockId = BlockId { cluster: ClusterId(9), lease: LEASE, serial: 4 };

fn block() -> Block {
    Block { id: ID, length: 5, checksums: vec![8], staged_at: Some("a:1".into()) }
}

pub fn commands() -> Table<ObjectCommand> {
    let (space, lease) = (|| "s".to_owned(), LEASE);
    let commit = ObjectCommit {
        space: space(),
        name: "n".into(),
        lease,
        base: Base::Absent,
        size: 5,
        blocks: vec![(0, block())],
    };
    let narrowing = Some(Narrowing(vec![Version(3)]));
    vec![
        (
            ObjectCommand::CreateSpace { space: space(), options: SpaceOptions::default(), origin: "/o".into() },
            "00 01 's 00 00 00 00 00 02 '/o",
        ),
        (ObjectCommand::TakeLease { space: space(), nonce: 7, time: SPAN }, "01 01 's 07 0203"),
        (ObjectCommand::RenewLease { lease, time: SPAN, narrowing }, "02 0607 0203 01 0103"),
        (ObjectCommand::ReleaseLease { lease, has_written: true }, "03 0607 01"),
        (ObjectCommand::Commit(commit), "04 01 's 01 'n 0607 01 05 01 00 09060704 05 0108 01 03 'a:1"),
        (ObjectCommand::Rename { space: space(), from: "a".into(), to: "b".into() }, "05 01 's 01 'a 01 'b"),
        (ObjectCommand::Delete { space: space(), name: "n".into() }, "06 01 's 01 'n"),
        (ObjectCommand::Tidy(vec![Chore::Demolish]), "07 01 03"),
    ]
}

pub fn block_calls() -> Table<BlockCall> {
    let (lease, access) = (LEASE, Access::Random);
    vec![
        (BlockCall::Prepare { origin: "/o".into() }, "00 02 '/o"),
        (BlockCall::Write { block: block() }, "01 09060704 05 0108 01 03 'a:1"),
        (BlockCall::Read { lease, block: block(), range: 1..3, access }, "02 0607 09060704 05 0108 01 03 'a:1 0103 00"),
        (BlockCall::ReadStaged { block: block(), range: 0..5 }, "03 09060704 05 0108 01 03 'a:1 0005"),
        (BlockCall::Warm { lease, block: block(), warming: Warming::Check }, "04 0607 09060704 05 0108 01 03 'a:1 01"),
    ]
}

#[test]
fn object_commands_and_the_ledger_are_pinned() {
    pin_variants(commands());
    pin_variants(vec![(Base::Anything, "00"), (Base::Absent, "01"), (Base::Version(Version(6)), "02 06")]);
    pin_variants(vec![
        (Chore::Reap(LEASE), "00 0607"),
        (Chore::Swept { lease: LEASE, is_last: true }, "01 0607 01"),
        (Chore::Collected(4), "02 04"),
        (Chore::Demolish, "03"),
    ]);
    pin_variants(vec![
        (LedgerQuestion::Origin(LEASE), "00 0607"),
        (LedgerQuestion::Fates(vec![ID]), "01 01 09060704"),
        (LedgerQuestion::IsInUse("/o".into()), "02 02 '/o"),
        (LedgerQuestion::Space(LEASE), "03 0607"),
    ]);
    pin_variants(vec![
        (LedgerAnswer::Origin(Some("/o".into())), "00 01 02 '/o"),
        (LedgerAnswer::Fates(vec![Fate::Named]), "01 01 01"),
        (LedgerAnswer::IsInUse(true), "02 01"),
        (LedgerAnswer::Space(Some(SpaceId(3))), "03 0103"),
    ]);
    let fates = [Fate::Pending, Fate::Named, Fate::Doomed, Fate::Gone, Fate::Foreign];
    pin_variants(fates.into_iter().zip(["00", "01", "02", "03", "04"]).collect());
}

#[test]
fn calls_about_blocks_are_pinned() {
    pin_variants(block_calls());
    pin_variants(vec![
        (Access::Random, "00"),
        (Access::Sequential(vec![block()]), "01 01 09060704 05 0108 01 03 'a:1"),
    ]);
    pin_variants(vec![(Warming::Fill, "00"), (Warming::Check, "01"), (Warming::Evict, "02")]);
    pin_variants(vec![
        (BlockReply::Done, "00"),
        (BlockReply::Staged("a:1".into()), "01 03 'a:1"),
        (BlockReply::Bytes(Tier::Memory), "02 01"),
        (BlockReply::Warmed(true), "03 01"),
    ]);
    pin_variants(vec![
        (BlockFailure::Refused(Refusal::NotARecord), "00 03"),
        (BlockFailure::Unavailable("why".into()), "01 03 'why"),
        (BlockFailure::Missing("why".into()), "02 03 'why"),
    ]);
}

#[test]
fn a_call_that_reaches_outside_its_block_or_its_page_is_refused() {
    let large = Block { length: 1 << 20, checksums: vec![0; 4], ..block() };
    let read =
        |block: &Block, range| BlockCall::Read { lease: LEASE, block: block.clone(), range, access: Access::Random };
    assert_eq!(read(&large, 0..256 << 10).check(), Ok(()));
    for wrong in [
        read(&large, 1..(256 << 10) + 1),
        read(&block(), 0..6),
        read(&block(), 2..2),
        read(&Block { checksums: Vec::new(), ..block() }, 0..5),
        BlockCall::Write { block: Block { length: u32::MAX, checksums: vec![0; 1 << 14], ..block() } },
    ] {
        assert!(wrong.check().is_err(), "{wrong:?}");
    }
}
