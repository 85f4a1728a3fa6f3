//! What a directory is trusted with when it opens.

use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::{ClusterId, Position};

use super::Held::{Not, Unverified, Verified};
use super::{CLUSTER, Disk, KIB, MIB, ROOMY, Rig, at, block, cache_at, computed, key, keys, on_disk, sized, written};
use crate::tier::medium::FileName;
use crate::tier::{Name, Tier};

fn names() -> [Name; 4] {
    [key("same"), key("changed"), computed("same"), block("a")]
}

/// It is at 10, and the power has gone.
fn warm_disk() -> Disk {
    let disk = Disk::new(ROOMY);
    Rig::on(&disk, at(10)).fill(&names(), 100);
    disk.lose_all_unsynced();
    disk
}

#[test]
fn an_edge_resumes_at_the_recorded_position_and_reads_only_journals_for_it() {
    let disk = warm_disk();
    disk.state().reads.clear();
    let rig = Rig::open(&sized(MIB), vec![on_disk(&disk)], at(10));
    assert!(!disk.state().reads.iter().any(|(file, _)| matches!(file, FileName::Data(_))));
    assert_eq!([CLUSTER, ClusterId(8)].map(|cluster| rig.tier.resume_point(cluster)), [Some(at(10)), None]);
    assert_eq!(rig.all_held(&names()), [Not; 4]);
    rig.tier.follow(CLUSTER, rig.cache.clone());
    rig.apply([written("changed")]);
    assert_eq!(rig.all_held(&names()), [Verified, Not, Verified, Verified]);
}

#[test]
fn a_directory_that_is_behind_catches_up_from_the_history() {
    let rig = Rig::open(&sized(MIB), vec![on_disk(&warm_disk())], at(10));
    (0..3000).for_each(|step| rig.apply([written(if step == 1500 { "changed" } else { "other" })]));
    rig.tier.follow(CLUSTER, rig.cache.clone());
    assert_eq!(rig.all_held(&names()), [Verified, Not, Verified, Verified]);
}

#[test]
fn a_directory_that_opens_between_the_tiers_step_and_the_caches_has_no_gap() {
    let (tier, keepers) = Tier::assemble(&sized(MIB), vec![on_disk(&warm_disk())]);
    let mut rig = Rig { tier, keepers, cache: cache_at(at(10)) };
    rig.tier.follow(CLUSTER, rig.cache.clone());
    let changes = Changes { position: at(11), invalidations: vec![written("changed")], ..Changes::default() };
    rig.tier.apply(&changes);
    rig.round();
    rig.cache.apply(changes.into());
    rig.round();
    assert_eq!(rig.all_held(&names()), [Verified, Not, Verified, Verified]);
}

#[test]
fn a_directory_that_the_history_does_not_reach_is_unverified() {
    assert_eq!(Rig::on(&warm_disk(), at(11)).all_held(&names()), [Unverified, Unverified, Not, Verified]);
}

#[test]
fn a_removal_that_was_lost_takes_its_position_with_it() {
    let disk = warm_disk();
    let mut rig = Rig::on(&disk, at(10));
    rig.apply([written("changed")]);
    rig.apply([]);
    rig.round();
    let (journal, resume_point) =
        (disk.journals()[1], || Rig::open(&sized(MIB), vec![on_disk(&disk)], at(0)).tier.resume_point(CLUSTER));
    assert_eq!(resume_point(), Some(at(12)));
    disk.state().files.get_mut(&journal).unwrap().bytes.pop();
    assert_eq!(resume_point(), Some(at(10)));
}

#[test]
fn a_directory_that_is_ahead_waits_for_the_holder() {
    let mut rig = Rig::on(&warm_disk(), at(5));
    rig.apply([written("same")]);
    rig.reset(at(9));
    rig.round();
    assert_eq!(rig.all_held(&names()), [Not; 4]);
    assert!(!rig.offer(&key("new"), "x"));
    rig.apply([written("same")]);
    rig.tier.settle();
    assert_eq!(rig.all_held(&names()), [Verified; 4]);
}

#[test]
fn a_directory_from_a_history_that_was_rolled_back_is_emptied() {
    let rewritten = |index| Position { index, mark: 2 };
    let ways: [&dyn Fn(&Disk) -> Rig; 5] = [
        &|disk| Rig::on(disk, rewritten(10)),
        &|disk| {
            let rig = Rig::on(disk, at(5));
            rig.tier.settle();
            rig
        },
        &|disk| {
            let rig = Rig::on(disk, rewritten(9));
            rig.apply([]);
            rig
        },
        &|disk| {
            let rig = Rig::open(&sized(MIB), vec![on_disk(disk)], rewritten(9));
            (0..5).for_each(|_| rig.apply([]));
            rig.tier.follow(CLUSTER, rig.cache.clone());
            rig
        },
        &|disk| {
            let rig = Rig::on(disk, at(10));
            rig.tier.settle();
            rig.reset(at(5));
            rig
        },
    ];
    for (rank, way) in ways.into_iter().enumerate() {
        let disk = warm_disk();
        let mut rig = way(&disk);
        assert_eq!(rig.all_held(&names()), [Not; 4], "way {rank}");
        rig.fill(&[key("new")], 10);
        let again = Rig::on(&disk, rig.position());
        assert_eq!((again.count(&names()), again.held(&key("new"))), (0, Verified), "way {rank}");
    }
}

#[test]
fn another_clusters_directory_is_never_trusted_and_its_room_is_freed() {
    let disk = warm_disk();
    Rig::on(&disk, at(10)).fill(&[block("large")], 300 * KIB);
    let mut rig = Rig::open(&sized(MIB), vec![on_disk(&disk)], at(10));
    rig.tier.follow(ClusterId(8), rig.cache.clone());
    assert_eq!((rig.all_held(&names()), rig.held(&block("large"))), ([Not; 4], Not));
    rig.fill(&[key("new")], 10);
    assert!(disk.used() < KIB as u64);
    assert_eq!(rig.held(&key("new")), Verified);

    // The cluster changes back while the node runs.
    rig.tier.follow(CLUSTER, rig.cache.clone());
    assert_eq!((rig.all_held(&names()), rig.held(&key("new"))), ([Not; 4], Not));
}

#[test]
fn a_directory_that_left_the_list_misses_no_invalidation_of_names_that_went_elsewhere() {
    let (disks, names, settings) = ([Disk::new(ROOMY), Disk::new(ROOMY)], keys(0..40), sized(MIB));
    let both = || disks.iter().map(on_disk).collect();
    Rig::start(&settings, both(), at(1)).fill(&names, 10);
    let changes = || (0..20).map(written);
    let mut alone = Rig::on(&disks[0], at(1));
    alone.apply(changes());
    alone.fill(&names[..10], 20);

    let rig = Rig::open(&settings, both(), at(1));
    assert_eq!(rig.tier.resume_point(CLUSTER), Some(at(1)));
    rig.tier.follow(CLUSTER, rig.cache.clone());
    rig.apply(changes());
    let sizes: Vec<_> = names.iter().map(|name| rig.read(name).map(|it| (it.is_verified, it.bytes.len()))).collect();
    assert_eq!(sizes, [vec![Some((true, 20)); 10], vec![None; 10], vec![Some((true, 10)); 20]].concat());

    // With no history to catch up from, the newer value wins, and the rest is not trusted.
    let rig = Rig::start(&settings, disks.iter().rev().map(on_disk).collect(), at(2));
    assert!(names[..10].iter().all(|name| rig.read(name).is_some_and(|it| it.is_verified && it.bytes.len() == 20)));
    assert!(names[10..20].iter().all(|name| rig.held(name) != Verified));
    assert!(names[10..20].iter().any(|name| rig.held(name) == Unverified));
}

#[test]
fn a_segment_whose_deletion_was_lost_stays_evicted() {
    let (disk, settings) = (Disk::new(ROOMY), sized(MIB / 4));
    let mut rig = Rig::start(&settings, vec![on_disk(&disk)], at(1));
    rig.fill(&[key("evicted")], 20 * KIB);
    let evicted = disk.state().files.clone();
    let mut names = keys(0..100).into_iter();
    while rig.tier.size_of(&key("evicted")).is_some() {
        rig.fill(&[names.next().unwrap()], 20 * KIB);
    }
    rig.apply([written("evicted")]);
    rig.round();
    disk.state().files.extend(evicted);
    assert_eq!(Rig::on(&disk, at(2)).held(&key("evicted")), Not);
    assert!(!disk.journals().contains(&FileName::Journal(1)));
}
