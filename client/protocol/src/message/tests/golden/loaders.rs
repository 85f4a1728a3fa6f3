//! Loader spaces.

use std::sync::Arc;

use bytes::Bytes;

use super::{KEY, RECEIPT, SPAN, Table, pin_variants};
use crate::cache::Computed;
use crate::data::Tier;
use crate::dependency::{Part, Tracker};
use crate::id::{LeaseId, SpaceId};
use crate::message::{
    Grant, IfBusy, LoaderCall, LoaderReply, LoaderStep, Offer, OfferKind, Shared, SpaceSource, Subject,
};
use crate::range::ByteRange;
use crate::time::LogTime;

pub fn call(step: LoaderStep) -> LoaderCall {
    LoaderCall { space: "s".into(), key: KEY, slot: "t".into(), max_age: Some(SPAN), step, forwarded_at: Some(RECEIPT) }
}

pub fn steps() -> Table<LoaderStep> {
    let mut reads = Tracker::new([], 9);
    reads.add(SpaceId(3), Part::Hidden, ByteRange::starting_at("a"));
    let (lease, tags, deadline) = (Some(LeaseId(4)), vec!["g".into()], Some(LogTime(11)));
    let offer =
        Offer { lease, since: RECEIPT, value: "v".into(), tags, reads: reads.finish(), deadline, kind: OfferKind::Put };
    vec![
        (LoaderStep::Peek, "00"),
        (LoaderStep::Load(IfBusy::Return), "01 01"),
        (LoaderStep::Write, "02"),
        (LoaderStep::Offer(offer), "03 0104 0907 01 'v 01 01 'g 01 03 02 01 01 'a 00 010b 01"),
        (LoaderStep::Renew(LeaseId(4)), "04 04"),
        (LoaderStep::Release(LeaseId(4)), "05 04"),
    ]
}

pub fn replies() -> Table<LoaderReply> {
    let computed =
        Computed { result: Arc::new(Bytes::from("v")), dependencies: Arc::default(), deadline: None, true_at: 7 };
    let shared =
        Shared { computed: computed.clone(), other_spaces: vec!["o".into()], loaded_ago: SPAN, tier: Tier::Peer };
    vec![
        (LoaderReply::Found(shared), "00 01 'v 00 00 07 01 01 'o 0203 04"),
        (LoaderReply::Absent, "01"),
        (LoaderReply::Granted(Grant { lease: Some(LeaseId(4)), since: RECEIPT, current: None }), "02 0104 0907 00"),
        (LoaderReply::Busy(LeaseId(4)), "03 04"),
        (LoaderReply::Accepted(computed.terms()), "04 00 00 07"),
        (LoaderReply::Discarded, "05"),
        (LoaderReply::Done, "06"),
        (LoaderReply::Overtaken, "07"),
    ]
}

#[test]
fn loader_spaces_are_pinned() {
    pin_variants(steps());
    pin_variants(replies());
    pin_variants(vec![(IfBusy::Wait, "00"), (IfBusy::Return, "01"), (IfBusy::LoadAnyway, "02")]);
    pin_variants(vec![(Subject::Key(KEY), "00 01 'k"), (Subject::Tag(KEY), "01 01 'k"), (Subject::All, "02")]);
    pin_variants(vec![
        (SpaceSource::Store, "00"),
        (SpaceSource::Loader, "01"),
        (SpaceSource::Objects, "02"),
        (SpaceSource::Postgres, "03"),
    ]);
}
