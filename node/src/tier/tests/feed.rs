//! Offers, reads and invalidations in one life of a directory.

use std::sync::Arc;

use bytes::Bytes;
use freshbound_protocol::dependency::Part;
use freshbound_protocol::feed::{ChangeCause, Changes, Target};
use freshbound_protocol::id::Position;
use freshbound_protocol::range::ByteRange;

use super::Held::{Not, Unverified, Verified};
use super::{
    Disk, KIB, MIB, OTHER_SPACE, ROOMY, Rig, SPACE, at, block, bytes_of, change, computed, key, keys, on_disk, own,
    reading, run, sized, written,
};
use crate::tier::medium::FileName;
use crate::tier::{Name, Stored};

#[test]
fn an_entry_is_read_from_the_queue_and_then_from_its_file() {
    let mut rig = Rig::on(&Disk::new(ROOMY), at(1));
    let names = vec![key("a"), computed("a"), key("missing"), block("a"), key("large"), key("empty")];
    let expected = |(name, size): (&Name, Option<usize>)| {
        let dependencies = (*name == computed("a")).then(|| reading(SPACE, Part::Presence, b"a"));
        let bytes = bytes_of(name, size?);
        assert!(rig.offer(name, bytes.clone()));
        Some(Stored { bytes, is_verified: true, dependencies })
    };
    let sizes = [Some(10), Some(20), None, Some(30), Some(300 * KIB), Some(0)];
    let expected: Vec<_> = names.iter().zip(sizes).map(expected).collect();
    assert!(run(rig.tier.read(names.clone())) == expected);
    rig.round();
    assert!(run(rig.tier.read(names)) == expected);
    let status = rig.tier.status();
    assert_eq!((status.hits, status.misses, status.entries(), rig.status(0).queued_bytes), (10, 2, 5, 0));
}

#[test]
fn each_kind_of_invalidation_drops_what_it_touches_for_good() {
    let fields = |name| Target::Fields { key: own("k"), ranges: vec![ByteRange::only(name)] };
    let (n, v) = (Not, Verified);
    for (target, expected) in [
        (Target::Key { key: own("k"), cause: ChangeCause::Deleted }, [n, v, n, v, v, v, v]),
        (fields("f"), [n, v, n, v, v, v, v]),
        (fields("g"), [n, v, v, v, v, v, v]),
        (Target::Hidden { key: own("k") }, [v, v, v, n, v, v, v]),
        (Target::Results, [v, v, n, n, v, v, v]),
        (Target::Settings, [v, v, v, v, v, v, v]),
        (Target::AnyKey, [n, n, n, n, v, v, v]),
        (Target::Cleared, [n, n, n, n, v, v, v]),
        (Target::Dropped, [n, n, n, n, v, v, v]),
    ] {
        for is_written_first in [false, true] {
            let disk = Disk::new(ROOMY);
            let mut rig = Rig::on(&disk, at(1));
            let (of_field, of_index, elsewhere) = (computed("field"), computed("index"), computed("elsewhere"));
            let names =
                [key("k"), key("j"), of_field, of_index, elsewhere, Name::Key(OTHER_SPACE, own("k")), block("k")];
            let read =
                [(SPACE, Part::Fields(ByteRange::only("f"))), (SPACE, Part::Hidden), (OTHER_SPACE, Part::Presence)];
            let mut read = read.into_iter().map(|(space, part)| reading(space, part, b"k"));
            for name in &names {
                let dependencies = if matches!(name, Name::Computed(_)) { read.next() } else { None };
                assert!(rig.tier.offer(name.clone(), dependencies, bytes_of(name, 50), 1));
            }
            if is_written_first {
                rig.round();
            }
            rig.apply([change(SPACE, target.clone())]);
            assert_eq!(rig.all_held(&names), expected, "{target:?} in memory");
            rig.round();
            assert_eq!(rig.status(0).entries, expected.iter().filter(|held| **held == v).count() as u64);
            assert_eq!(Rig::on(&disk, at(2)).all_held(&names), expected, "{target:?} after a restart");
        }
    }
}

#[test]
fn what_is_offered_after_its_space_was_cleared_outlives_the_clearing() {
    let (disk, names) = (Disk::new(ROOMY), [key("old"), key("new"), computed("new")]);
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names, 10);
    rig.apply([change(SPACE, Target::Cleared)]);
    rig.fill(&names[1..], 20);
    assert_eq!(rig.all_held(&names), [Not, Verified, Verified]);
    assert_eq!(Rig::on(&disk, at(2)).all_held(&names), [Not, Verified, Verified]);
}

#[test]
fn clearing_a_space_visits_no_entry_and_journals_none() {
    let (disk, names) = (Disk::new(ROOMY), keys(0..3000));
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names, 10);
    let used = disk.used();
    rig.apply([change(SPACE, Target::Cleared)]);
    assert_eq!((rig.count(&names), rig.status(0).entries), (0, 3000));
    rig.round();
    assert_eq!((rig.status(0).entries, rig.status(0).index_bytes), (0, 0));
    assert!(disk.used() - used < 100);
}

#[test]
fn a_space_that_is_cleared_in_the_middle_of_a_sweep_stays_cleared() {
    let (mut rig, names) = (Rig::on(&Disk::new(ROOMY), at(1)), keys(0..50));
    rig.fill(&names, 10);
    rig.fill(&[Name::Key(OTHER_SPACE, own("a"))], 10);
    rig.apply([change(OTHER_SPACE, Target::Cleared)]);
    assert!(rig.tier.directories[0].lock().follower.index.sweep(25));
    rig.apply([change(SPACE, Target::Cleared)]);
    rig.round();
    assert_eq!((rig.count(&names), rig.status(0).entries), (0, 0));
}

#[test]
fn a_gap_unverifies_keys_drops_results_and_leaves_blocks() {
    let (disk, names) = (Disk::new(ROOMY), [key("written"), computed("a"), block("a"), key("queued")]);
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names[..3], 10);
    assert!(rig.offer(&names[3], bytes_of(&names[3], 10)));
    rig.reset(at(50));
    assert_eq!(rig.all_held(&names), [Unverified, Not, Verified, Unverified]);
    rig.round();
    let mut rig = Rig::on(&disk, at(50));
    assert_eq!(rig.all_held(&names), [Unverified, Not, Verified, Unverified]);

    rig.fill(&names[..1], 10);
    rig.apply([written("queued")]);
    assert_eq!(rig.all_held(&names), [Verified, Not, Verified, Not]);
}

#[test]
fn an_offer_is_taken_only_at_the_tiers_own_position() {
    let idle = Rig::open(&sized(MIB), vec![on_disk(&Disk::new(ROOMY))], at(5));
    assert!(!idle.offer(&key("a"), "x") && !idle.offer(&block("a"), "x"));

    let rig = Rig::on(&Disk::new(ROOMY), at(5));
    let offer = |at| rig.tier.offer(key("a"), None, own("x"), at);
    assert_eq!([4, 5, 6].map(offer), [false, true, false]);
    // The tier is a step ahead of the cache, which still vouches for the old value.
    let changes = Changes { position: at(6), invalidations: vec![written("a")], ..Changes::default() };
    rig.tier.apply(&changes);
    assert!(!offer(5));
    rig.cache.apply(Arc::new(changes));
    // The same, when the next history has the same index.
    rig.tier.reset(Position { index: 6, mark: 2 });
    assert!(!offer(6));
    assert_eq!((rig.held(&key("a")), rig.tier.status().dropped_fills), (Not, 4));
}

#[test]
fn an_offer_whose_dependencies_would_not_be_followed_is_refused() {
    let rig = Rig::on(&Disk::new(ROOMY), at(1));
    assert!(!rig.tier.offer(computed("a"), None, own("x"), 1));
    assert!(!rig.tier.offer(key("a"), Some(reading(SPACE, Part::Presence, b"b")), own("x"), 1));
}

#[test]
fn a_fill_that_is_invalidated_while_it_is_written_leaves_nothing() {
    let (disk, names) = (Disk::new(ROOMY), [key("large"), key("small")]);
    let mut rig = Rig::on(&disk, at(1));
    assert!(rig.offer(&names[0], vec![1; 300 * KIB]) && rig.offer(&names[1], "old"));
    let (course, directories, seen) = (rig.tier.course.clone(), rig.tier.directories.clone(), disk.clone());
    let invalidations = vec![written("large"), written("small")];
    let mut changes = Some(Changes { position: at(2), invalidations, ..Changes::default() });
    disk.state().meddler = Some(Box::new(move || {
        let has_begun = seen.used() > 300 * KIB as u64;
        changes.take_if(|_| has_begun).inspect(|changes| course.apply(changes, &directories));
    }));
    rig.round();
    disk.state().meddler = None;
    assert_eq!(rig.all_held(&names), [Not, Not]);
    assert!(disk.used() < KIB as u64);
    assert_eq!(Rig::on(&disk, at(2)).all_held(&names), [Not, Not]);
}

#[test]
fn an_entry_that_is_invalidated_while_it_is_carried_forward_does_not_return() {
    let disk = Disk::new(ROOMY);
    let mut rig = Rig::start(&sized(MIB / 4), vec![on_disk(&disk)], at(1));
    let names = [key("changed"), key("spared")];
    rig.fill(&names, 100);
    assert_eq!(rig.all_held(&names), [Verified, Verified]);
    disk.state().reads.clear();
    let (course, directories, seen) = (rig.tier.course.clone(), rig.tier.directories.clone(), disk.clone());
    let mut changes = Some(Changes { position: at(2), invalidations: vec![written("changed")], ..Changes::default() });
    disk.state().meddler = Some(Box::new(move || {
        let is_carrying = !seen.state().reads.is_empty();
        changes.take_if(|_| is_carrying).inspect(|changes| course.apply(changes, &directories));
    }));
    rig.fill(&keys(0..30), 10 * KIB);
    disk.state().meddler = None;
    assert!(!disk.journals().contains(&FileName::Journal(1)));
    assert_eq!(rig.all_held(&names), [Not, Verified]);
    assert_eq!(Rig::on(&disk, at(2)).all_held(&names), [Not, Verified]);
}

#[test]
fn names_with_one_digest_never_answer_for_each_other() {
    let [one, other] =
        [0xf992_e5c9_877d_f248, 0x273a_abfa_05e0_dffd].map(|it: u64| Bytes::copy_from_slice(&it.to_le_bytes()));
    let names = [Name::Key(SPACE, one.clone()), Name::Key(SPACE, other)];
    assert_eq!(names[0].digest(), names[1].digest());
    for size in [10, 300 * KIB] {
        let mut rig = Rig::on(&Disk::new(ROOMY), at(1));
        assert!(rig.offer(&names[0], bytes_of(&names[0], size)));
        assert_eq!(rig.all_held(&names), [Verified, Not]);
        rig.round();
        assert_eq!(rig.all_held(&names), [Verified, Not]);
        rig.fill(&names[1..], size);
        assert_eq!(rig.all_held(&names), [Not, Verified]);
        rig.fill(&names[..1], size);
        rig.apply([change(SPACE, Target::Key { key: one.clone(), cause: ChangeCause::Written })]);
        assert_eq!((rig.all_held(&names), rig.status(0).damaged), ([Not, Not], 0));
    }
}

#[test]
fn a_large_block_takes_one_read_and_a_part_of_it_little() {
    let (disk, name, size) = (Disk::new(ROOMY), block("a"), 4 * MIB + 5);
    let (mut rig, bytes) = (Rig::on(&disk, at(1)), bytes_of(&name, size as usize));
    rig.fill(&[name.clone(), block("small")], size as usize);
    rig.tier.remove(&block("small"));
    rig.fill(&[block("small")], 100);
    let reads = || std::mem::take(&mut disk.state().reads).into_iter().map(|(_, length)| length).collect::<Vec<_>>();
    reads();
    assert_eq!((rig.held(&name), reads().len()), (Verified, 1));

    let part = |name, range| run(rig.tier.read_part(own(name), range));
    for range in [0..1, 32_767..32_769, MIB..MIB + 4096, size - 6..size, size..size, 70_000..70_000] {
        assert_eq!(part("a", range.clone()), Some(bytes.slice(range.start as usize..range.end as usize)));
        assert!(reads().iter().sum::<usize>() < 66 * KIB);
    }
    assert_eq!(part("small", 10..20), Some(bytes_of(&block("small"), 100).slice(10..20)));
    assert_eq!([part("a", size - 1..size + 1), part("small", 0..u64::MAX), part("b", 0..1)], [None, None, None]);
}

#[test]
fn a_block_is_written_once_and_its_room_is_freed_when_it_is_removed() {
    let (disk, names) = (Disk::new(ROOMY), [block("a")]);
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names, MIB as usize);
    assert!(rig.offer(&names[0], bytes_of(&names[0], MIB as usize)));
    assert_eq!((rig.status(0).queued_bytes, rig.tier.size_of(&names[0])), (0, Some(MIB)));
    assert_eq!([rig.tier.remove(&names[0]), rig.tier.remove(&names[0])], [true, false]);
    rig.round();
    assert!(disk.used() < KIB as u64);
}

#[test]
fn a_feed_that_touches_nothing_costs_no_sync_and_an_empty_tier_no_write() {
    let disk = Disk::new(ROOMY);
    let mut rig = Rig::on(&disk, at(1));
    rig.apply([written("a"), change(SPACE, Target::Cleared)]);
    rig.round();
    assert_eq!(disk.journals(), []);
    rig.fill(&[key("b")], 10);
    let syncs = disk.state().syncs;
    rig.apply([written("a")]);
    rig.round();
    assert_eq!(disk.state().syncs, syncs);
    assert_eq!(Rig::on(&disk, at(3)).held(&key("b")), Verified);
}
