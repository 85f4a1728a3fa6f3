//! Files that are damaged, deleted, locked or not the tier's own.

use std::fs;
use std::path::{Path, PathBuf};

use freshbound_protocol::message::DirectoryState;

use super::Held::{Not, Unverified, Verified};
use super::{Disk, KIB, MIB, ROOMY, Rig, at, block, in_files, key, keys, own, run, sized, written};
use crate::tier::medium::FileName;

/// Three journals, at 1, 2 and 3. The second has the only word that `changed` changed, and the put of `second`.
fn three_lives() -> Disk {
    let disk = Disk::new(ROOMY);
    Rig::on(&disk, at(1)).fill(&[key("changed"), key("first")], 10);
    for (index, invalidated, filled) in [(1, "changed", "second"), (2, "other", "third")] {
        let mut rig = Rig::on(&disk, at(index));
        rig.apply([written(invalidated)]);
        rig.fill(&[key(filled)], 10);
    }
    disk
}

fn files_in(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory.join("freshbound-tier")).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
}

#[test]
fn any_damage_to_a_journal_in_the_middle_is_a_gap() {
    let (intact, journal) = (three_lives().state().files.clone(), FileName::Journal(2));
    let whole = &intact[&journal].bytes;
    let flipped = (0..whole.len()).map(|at| [&whole[..at], &[whole[at] ^ 0x10], &whole[at + 1..]].concat());
    let cut = (0..whole.len()).map(|length| whole[..length].to_vec());
    for damaged in flipped.chain(cut) {
        let disk = Disk::new(ROOMY);
        disk.state().files = intact.clone();
        disk.state().files.get_mut(&journal).unwrap().bytes = damaged;
        let names = [key("changed"), key("first"), key("second"), key("third")];
        assert_eq!(Rig::on(&disk, at(3)).all_held(&names), [Unverified, Unverified, Not, Unverified]);
    }
}

#[test]
fn a_break_is_a_gap_once_and_not_at_every_start() {
    let disk = three_lives();
    disk.state().files.remove(&FileName::Journal(2));
    Rig::on(&disk, at(3)).fill(&[key("third")], 10);
    assert_eq!(Rig::on(&disk, at(3)).all_held(&[key("changed"), key("third")]), [Unverified, Verified]);
}

#[test]
fn a_journal_that_was_missing_is_not_trusted_when_it_turns_up() {
    for (number, name) in [(1, "first"), (2, "second"), (3, "third")] {
        let disk = three_lives();
        let files = [FileName::Journal(number), FileName::Data(number)];
        let away = files.map(|file| (file, disk.state().files.remove(&file).unwrap()));
        let mut rig = Rig::on(&disk, at(3));
        rig.apply([written(name)]);
        rig.fill(&[key("new")], 10);
        disk.state().files.extend(away);
        assert_ne!(Rig::on(&disk, at(4)).held(&key(name)), Verified, "{name}");
    }
}

#[test]
fn a_damaged_entry_is_a_miss_and_is_dropped() {
    let (disk, names) = (Disk::new(ROOMY), [key("a"), key("b"), block("large")]);
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names[..2], 100);
    rig.fill(&names[2..], MIB as usize);
    for (name, file) in &mut disk.state().files {
        match name {
            FileName::Data(_) => file.bytes[50] ^= 1,
            FileName::Large(_) => file.bytes[500 * KIB] ^= 1,
            _ => {}
        }
    }
    assert!(run(rig.tier.read_part(own("large"), 0..4096)).is_some());
    assert_eq!(run(rig.tier.read_part(own("large"), 500 << 10..501 << 10)), None);
    assert_eq!(rig.all_held(&names), [Not, Verified, Not]);
    rig.round();
    let status = rig.status(0);
    assert_eq!((status.state, status.damaged, status.entries), (DirectoryState::Serving, 2, 1));
    assert!(disk.used() < KIB as u64);
}

#[test]
fn files_deleted_by_hand_are_misses_and_stop_counting() {
    let directory = tempfile::tempdir().unwrap();
    let mut rig = Rig::start(&sized(8 * MIB), vec![in_files(directory.path())], at(1));
    let (small, large) = (keys(0..10), keys(10..13));
    rig.fill(&large, 300 * KIB);
    rig.fill(&small, 10 * KIB);
    ["data", "large"].iter().flat_map(|it| files_in(directory.path(), it)).for_each(|it| fs::remove_file(it).unwrap());
    assert_eq!(rig.held(&small[0]), Not);
    rig.fill(&[key("new")], 10);
    assert_eq!((rig.count(&small), rig.count(&large), rig.held(&key("new"))), (0, 0, Verified));
    assert!(rig.status(0).bytes < 64 << 10 && rig.status(0).outages == 0);

    fs::remove_dir_all(directory.path()).unwrap();
    assert_eq!(rig.held(&key("new")), Not);
    rig.round();
    assert_eq!(rig.status(0).state, DirectoryState::Out);
    rig.round();
    rig.fill(&small, 10);
    assert_eq!(rig.held(&small[0]), Verified);
}

#[test]
fn files_that_the_tier_did_not_make_are_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    let inside =
        ["notes.txt", "1.data", "0000000000000001.journal.bak", "000000000000000A.large", "+000000000000009.data"];
    let inside = inside.map(|name| format!("freshbound-tier/{name}"));
    let foreign = inside.iter().map(String::as_str).chain(["0000000000000001.data", "LOCK", "FORMAT", "PROBE"]);
    let foreign: Vec<_> = foreign.map(|name| directory.path().join(name)).collect();
    fs::create_dir(directory.path().join("freshbound-tier")).unwrap();
    foreign.iter().for_each(|path| fs::write(path, "mine").unwrap());

    let mut rig = Rig::start(&sized(MIB), vec![in_files(directory.path())], at(1));
    rig.fill(&keys(0..5), 300 * KIB);
    rig.tier.configure(&sized(0));
    rig.round();
    assert_eq!(files_in(directory.path(), "journal").len(), 0);
    assert!(foreign.iter().all(|path| fs::read(path).unwrap() == b"mine"));
}

#[test]
fn a_directory_of_a_newer_format_is_out_and_untouched() {
    let directory = tempfile::tempdir().unwrap();
    let folder = directory.path().join("freshbound-tier");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("FORMAT"), "freshbound disk tier format 2\n").unwrap();
    fs::write(folder.join("0000000000000001.journal"), "newer").unwrap();
    let rig = Rig::start(&sized(MIB), vec![in_files(directory.path())], at(1));
    assert!(rig.status(0).trouble.unwrap().contains("format 2"));
    assert_eq!(fs::read_dir(folder).unwrap().count(), 2);
}

#[test]
fn a_directory_that_another_node_has_is_out_until_that_lets_go() {
    let directory = tempfile::tempdir().unwrap();
    let start = || Rig::start(&sized(MIB), vec![in_files(directory.path())], at(1));
    let (mut first, names) = (start(), [key("same"), key("changed")]);
    first.fill(&names, 10);
    let mut second = start();
    second.apply([written("changed")]);
    assert!(second.status(0).trouble.unwrap().contains("another node"));
    assert!(second.all_held(&names) == [Not, Not] && !second.offer(&names[0], "x"));
    assert_eq!(first.all_held(&names), [Verified, Verified]);
    drop(first);
    second.round();
    assert_eq!(second.all_held(&names), [Verified, Not]);
}

#[test]
fn a_path_that_cannot_be_a_directory_is_out() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let rig = Rig::start(&sized(MIB), vec![in_files(file.path())], at(1));
    assert!(rig.status(0).trouble.unwrap().contains("Not a directory"));
}
