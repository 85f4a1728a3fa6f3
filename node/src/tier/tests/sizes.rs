//! How much is kept, where, and what goes first.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use freshbound_protocol::message::DirectoryState;

use super::Held::Verified;
use super::{Disk, KIB, MIB, QUEUE_BYTES, ROOMY, Rig, at, block, computed, in_files, key, keys, on_disk, sized};
use crate::settings::Settings;
use crate::tier::directory::Directory;
use crate::tier::medium::Memory;

/// What `du` counts, and in how many files.
fn du(path: &Path) -> (u64, usize) {
    let own = fs::metadata(path).unwrap().blocks() * 512;
    let Ok(entries) = fs::read_dir(path) else { return (own, 1) };
    entries.map(|entry| du(&entry.unwrap().path())).fold((own, 0), |all, each| (all.0 + each.0, all.1 + each.1))
}

fn leaving_free(ratio: f64) -> Settings {
    let mut settings = sized(ROOMY);
    settings.disk.free_space_ratio = ratio;
    settings
}

#[test]
fn the_size_is_what_du_counts_and_small_entries_share_files() {
    for (limit, size, count, most_files) in
        [(MIB, 100, 9000, 70), (2 * MIB, 5000, 600, 70), (4 * MIB, 300 * KIB, 20, 30)]
    {
        let directory = tempfile::tempdir().unwrap();
        let start = || Rig::start(&sized(limit), vec![in_files(directory.path())], at(1));
        let mut rig = start();
        for names in keys(0..count).chunks(count / 4) {
            rig.fill(names, size);
            let (actual, counted) = (du(directory.path()).0, rig.status(0).bytes);
            assert!(actual.abs_diff(counted) <= actual / 10 && actual <= limit, "{actual} {counted} of {limit}");
        }
        let (actual, files) = du(directory.path());
        assert!(rig.status(0).evictions > 0 && actual >= limit - limit / 10, "{actual} of {limit}");
        assert!(files <= most_files, "{files} files");
        let entries = rig.status(0).entries;
        drop(rig);
        let status = start().status(0);
        assert!(status.entries == entries && actual.abs_diff(status.bytes) <= actual / 10);
    }
}

#[test]
fn the_free_space_ratio_evicts_if_it_is_reached_first() {
    let disk = Disk::new(20 * MIB);
    disk.state().taken = 12 * MIB;
    let mut rig = Rig::start(&leaving_free(0.25), vec![on_disk(&disk)], at(1));
    let assert_free = || assert!((5 * MIB..5 * MIB + MIB / 4).contains(&disk.state().free()));
    rig.fill(&keys(0..500), 10 * KIB);
    assert_free();

    disk.state().taken = 14 * MIB;
    rig.round();
    assert_free();

    disk.state().taken = 16 * MIB;
    rig.round();
    assert!(rig.status(0).state == DirectoryState::Full && disk.used() < KIB as u64 && !rig.offer(&key("a"), "x"));
    disk.state().taken = 0;
    rig.round();
    assert!(rig.status(0).state == DirectoryState::Serving && rig.offer(&key("a"), "x"));
}

#[test]
fn a_directory_that_opens_on_a_full_disk_gives_room_back() {
    let (disk, names) = (Disk::new(20 * MIB), keys(0..400));
    Rig::on(&disk, at(1)).fill(&names, 10 * KIB);
    let free = disk.state().free();
    disk.state().taken = free;
    let rig = Rig::start(&leaving_free(0.1), vec![on_disk(&disk)], at(1));
    assert!(disk.state().free() >= 2 * MIB);
    assert_eq!(rig.held(&names[399]), Verified);
}

#[test]
fn a_size_of_zero_turns_the_tier_off() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("cache");
    let mut rig = Rig::start(&sized(0), vec![in_files(&path)], at(1));
    assert!(!rig.tier.is_on() && !rig.offer(&key("a"), "x") && !path.exists());
    assert_eq!(rig.status(0).state, DirectoryState::Off);

    rig.tier.configure(&sized(MIB));
    rig.round();
    rig.fill(&[key("a")], 100 * KIB);
    assert_eq!(rig.held(&key("a")), Verified);

    assert!(rig.offer(&key("b"), "x"));
    rig.tier.configure(&sized(0));
    rig.round();
    assert_eq!((rig.status(0).entries, du(&path).1), (0, 2));
}

#[test]
fn directories_fill_in_proportion_to_their_room() {
    let disks = [Disk::new(1000 * MIB), Disk::new(4000 * MIB)];
    disks[1].state().taken = 1000 * MIB;
    let mut rig = Rig::start(&sized(4 * MIB), disks.iter().map(on_disk).collect(), at(1));
    let assert_share = || {
        let share = disks[0].used() as f64 / (disks[0].used() + disks[1].used()) as f64;
        assert!((0.22..0.28).contains(&share), "{share}");
    };
    let names = keys(0..6000);
    rig.fill(&names[..2000], KIB);
    assert_eq!(rig.count(&names), 2000);
    assert_share();
    rig.fill(&names[2000..], KIB);
    assert_share();
    assert!((4 * MIB * 9 / 10..=4 * MIB).contains(&(disks[0].used() + disks[1].used())));
}

#[test]
fn the_older_and_less_used_go_first() {
    for size in [10 * KIB, 256 * KIB] {
        let mut rig = Rig::start(&sized(50 * size as u64), vec![on_disk(&Disk::new(ROOMY))], at(1));
        let (often, once, never, later) = (keys(0..5), keys(5..10), keys(10..30), keys(30..110));
        [&often, &once, &never].into_iter().for_each(|names| rig.fill(names, size));
        assert!([&often, &often, &often, &once].into_iter().flatten().all(|name| rig.held(name) == Verified));
        rig.fill(&later[..30], size);
        assert_eq!([&often, &once, &never[..5], &never[15..], &later[..30]].map(|it| rig.count(it)), [5, 5, 0, 5, 30]);
        rig.fill(&later[30..], size);
        assert_eq!([&often, &once, &never, &later[60..]].map(|names| rig.count(names)), [5, 0, 0, 20]);
        assert!(often.iter().all(|name| rig.held(name) == Verified));
    }
}

#[test]
fn a_tier_whose_every_entry_is_used_still_takes_fills() {
    let mut rig = Rig::start(&sized(MIB / 4), vec![on_disk(&Disk::new(ROOMY))], at(1));
    let names = keys(0..60);
    for names_so_far in (1..=names.len()).map(|count| &names[..count]) {
        rig.fill(&names_so_far[names_so_far.len() - 1..], 10 * KIB);
        assert!(names_so_far.iter().rev().map(|name| rig.held(name)).collect::<Vec<_>>()[0] == Verified);
        assert!(rig.status(0).bytes <= MIB / 4);
    }
}

#[test]
fn the_index_stays_within_its_memory() {
    let mut settings = sized(64 * MIB);
    settings.disk.index_size = 128 << 10;
    for names in [keys(0..3000), (0..3000).map(computed).collect()] {
        let mut rig = Rig::start(&settings, vec![on_disk(&Disk::new(ROOMY))], at(1));
        rig.fill(&names, 10);
        assert!((100 << 10..=128 << 10).contains(&rig.status(0).index_bytes), "{:?}", rig.status(0));
        assert_eq!((rig.count(&names[..1000]), rig.count(&names[2950..])), (0, 50));
    }
}

#[test]
fn the_queue_has_a_ceiling_and_an_entry_must_fit_in_its_directory() {
    let (rig, bytes) = (Rig::on(&Disk::new(ROOMY), at(1)), bytes::Bytes::from(vec![0; 4 << 20]));
    let taken = (0..20).filter(|number| rig.offer(&block(number), bytes.clone())).count();
    assert!(taken == 15 && rig.status(0).queued_bytes <= QUEUE_BYTES && rig.tier.status().dropped_fills == 5);
    assert!(!Rig::start(&sized(4 * MIB), vec![on_disk(&Disk::new(ROOMY))], at(1)).offer(&block("a"), bytes));
}

#[test]
fn a_tier_in_memory_keeps_to_its_size() {
    let mut rig = Rig::start(&sized(2 * MIB), vec![Directory::new("memory".into(), Box::<Memory>::default())], at(1));
    let names = keys(0..400);
    rig.fill(&names, 10 * KIB);
    rig.fill(&[block("a")], 300 * KIB);
    assert!((2 * MIB * 9 / 10..=2 * MIB).contains(&rig.status(0).bytes));
    assert_eq!((rig.count(&names[..200]), rig.all_held(&[key(399), block("a")])), (0, [Verified; 2]));
}
