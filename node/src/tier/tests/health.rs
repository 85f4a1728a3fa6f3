//! Disks that fill up, fail or hang, and the actors that watch over them.

use std::time::Duration;

use freshbound_protocol::message::DirectoryState::{self, Out, Serving};
use futures_util::future::join_all;
use tokio::time::{interval, timeout};

use super::Held::{Not, Unverified, Verified};
use super::disk::Fault;
use super::{CLUSTER, Disk, MIB, ROOMY, Rig, at, bytes_of, cache_at, key, keys, on_disk, run, sized, written};
use crate::blocking::blocking;
use crate::settings::{CacheDir, Settings};
use crate::tier::Tier;

/// Reached only by a test that fails.
const PATIENCE: Duration = Duration::from_secs(60);

fn timing_out_after(time: Duration) -> Settings {
    let mut settings = sized(8 * MIB);
    settings.disk.timeout = time;
    settings
}

fn with_actors(tier: Tier) -> Rig {
    let rig = Rig { tier, keepers: Vec::new(), cache: cache_at(at(1)) };
    rig.tier.follow(CLUSTER, rig.cache.clone());
    rig
}

async fn until(is_met: impl Fn() -> bool) {
    let mut ticks = interval(Duration::from_millis(5));
    let waiting = async {
        while !is_met() {
            ticks.tick().await;
        }
    };
    timeout(PATIENCE, waiting).await.expect("the condition is met in the end");
}

async fn until_state(rig: &Rig, state: DirectoryState) {
    until(|| rig.status(0).state == state).await;
}

#[test]
fn a_full_or_failing_directory_is_taken_out_and_returns_warm() {
    for (fault, trouble) in [(Fault::OverQuota, "full"), (Fault::Failing, "broken")] {
        let (disks, names) = ([Disk::new(ROOMY), Disk::new(ROOMY)], keys(0..40));
        let mut rig = Rig::start(&sized(MIB), disks.iter().map(on_disk).collect(), at(1));
        rig.fill(&names, 10);
        disks[0].set_fault(Some(fault));
        rig.apply((0..10).map(written));
        (0..3).for_each(|_| rig.round());
        let status = rig.status(0);
        assert!(status.state == Out && status.outages == 1 && status.trouble.unwrap().contains(trouble));
        assert!((1..30).contains(&rig.count(&names)));

        // The other directory takes all the fills meanwhile.
        rig.apply((10..20).map(written));
        rig.fill(&names[15..20], 20);
        disks[0].set_fault(None);
        rig.round();
        assert_eq!((rig.status(0).state, rig.count(&names[..15])), (Serving, 0));
        assert!(names[15..20].iter().all(|name| rig.read(name).unwrap().bytes.len() == 20));
        assert!(names[15..].iter().all(|name| rig.held(name) == Verified));
    }
}

#[test]
fn a_directory_that_was_out_for_longer_than_the_history_returns_unverified() {
    let disk = Disk::new(ROOMY);
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&[key("a")], 10);
    disk.set_fault(Some(Fault::Failing));
    rig.round();
    rig.cache.set_history_capacity(0);
    rig.apply([written("a")]);
    rig.apply([]);
    disk.set_fault(None);
    rig.round();
    assert_eq!(rig.held(&key("a")), Unverified);
}

#[test]
fn one_failed_read_costs_its_entry_and_several_the_directory() {
    let (disk, names) = (Disk::new(ROOMY), keys(0..10));
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names, 10);
    disk.set_fault(Some(Fault::FailingReads));
    assert_eq!((rig.held(&names[0]), rig.status(0).state), (Not, Serving));
    assert!(names.iter().all(|name| rig.held(name) == Not));
    (0..3).for_each(|_| rig.round());
    assert_eq!(rig.status(0).state, Out);
    disk.set_fault(None);
    rig.round();
    assert!(names.iter().all(|name| rig.held(name) == Verified));
}

#[test]
fn a_directory_that_keeps_failing_after_it_returns_is_tried_less_often() {
    let disk = Disk::new(ROOMY);
    let mut rig = Rig::on(&disk, at(1));
    let pauses = [(); 7].map(|()| {
        disk.set_fault(Some(Fault::Failing));
        rig.round();
        let pause = rig.keepers[0].pause().as_secs();
        disk.set_fault(None);
        rig.round();
        pause
    });
    assert_eq!(pauses, [1, 2, 4, 8, 16, 16, 16]);
}

#[test]
fn a_long_queue_is_synced_in_portions() {
    let (disk, names) = (Disk::new(ROOMY), keys(0..40));
    let mut rig = Rig::on(&disk, at(1));
    rig.fill(&names, MIB as usize);
    assert_eq!(rig.count(&names), 40);
    assert!(disk.state().most_unsynced as u64 <= 16 * MIB);
}

#[test]
fn fills_become_durable_by_themselves_and_a_flush_waits_for_that() {
    run(async {
        let disk = Disk::new(ROOMY);
        let rig = with_actors(Tier::start(&timing_out_after(PATIENCE), vec![on_disk(&disk)]).await);
        let after_a_power_cut = |name| {
            let copy = Disk::new(ROOMY);
            copy.state().files = disk.state().files.clone();
            copy.lose_all_unsynced();
            Rig::on(&copy, at(1)).held(name)
        };
        let names = [key("a"), key("b")];
        assert!(rig.offer(&names[0], bytes_of(&names[0], 10)));
        until(|| after_a_power_cut(&names[0]) == Verified).await;
        assert!(rig.offer(&names[1], bytes_of(&names[1], 10)) && rig.tier.remove(&names[0]));
        rig.tier.flush().await;
        assert_eq!(names.each_ref().map(after_a_power_cut), [Not, Verified]);
    });
}

#[test]
fn a_write_that_hangs_delays_nothing_and_does_no_harm_when_it_wakes() {
    run(async {
        let (disk, names) = (Disk::new(ROOMY), [key("same"), key("changed"), key("hung")]);
        let rig = with_actors(Tier::start(&timing_out_after(PATIENCE), vec![on_disk(&disk)]).await);
        assert!(names[..2].iter().all(|name| rig.offer(name, bytes_of(name, 10))));
        rig.tier.flush().await;
        disk.set_fault(Some(Fault::HangingWrites));
        assert!(rig.offer(&names[2], bytes_of(&names[2], 10)));
        until(|| disk.state().hung == 1).await;
        rig.apply([written("changed")]);
        let hits = rig.tier.read(names.to_vec()).await.iter().map(Option::is_some).collect::<Vec<_>>();
        assert_eq!(hits, [true, false, true]);

        rig.tier.configure(&timing_out_after(Duration::from_millis(20)));
        until_state(&rig, Out).await;
        rig.tier.configure(&timing_out_after(PATIENCE));
        assert!(rig.all_held(&names) == [Not; 3] && !rig.offer(&names[0], "x"));
        rig.tier.flush().await;
        rig.apply([written("hung")]);
        disk.set_fault(None);
        until_state(&rig, Serving).await;
        assert_eq!(rig.all_held(&names), [Verified, Not, Not]);
    });
}

#[test]
fn reads_that_hang_are_misses_and_hold_only_their_directorys_threads() {
    run(async {
        let disks = [Disk::new(ROOMY), Disk::new(ROOMY)];
        let rig = with_actors(Tier::start(&timing_out_after(PATIENCE), disks.iter().map(on_disk).collect()).await);
        let names = keys(0..1200);
        assert!(names.iter().all(|name| rig.offer(name, bytes_of(name, 10))));
        rig.tier.flush().await;
        let (stuck, healthy): (Vec<_>, Vec<_>) =
            names.iter().cloned().partition(|name| rig.tier.locate(name, false).unwrap().0 == 0);
        disks[0].set_fault(Some(Fault::HangingReads));
        let mut reads = Box::pin(join_all(stuck.iter().map(|name| rig.tier.read(vec![name.clone()]))));
        tokio::select! {
            _ = &mut reads => panic!("the disk answered"),
            () = until(|| disks[0].state().hung == 8) => {}
        }
        assert!(rig.tier.read(healthy).await.iter().all(Option::is_some));
        assert_eq!(blocking(|| "not held up").await, "not held up");
        rig.tier.flush().await;
        assert_eq!(disks[0].state().hung, 8);

        rig.tier.configure(&timing_out_after(Duration::from_millis(20)));
        drop(reads);
        assert!(rig.tier.read(stuck.clone()).await.iter().all(Option::is_none));
        until_state(&rig, Out).await;
        disks[0].set_fault(None);
        rig.tier.configure(&timing_out_after(PATIENCE));
        until_state(&rig, Serving).await;
        assert!(rig.tier.read(stuck).await.iter().all(Option::is_some));
    });
}

#[test]
fn a_directory_that_hangs_from_the_start_does_not_hold_up_the_node() {
    run(async {
        let disk = Disk::new(ROOMY);
        Rig::on(&disk, at(1)).fill(&[key("same"), key("changed")], 10);
        disk.set_fault(Some(Fault::Hanging));
        let rig = with_actors(Tier::start(&timing_out_after(Duration::from_millis(20)), vec![on_disk(&disk)]).await);
        rig.apply([written("changed")]);
        until_state(&rig, Out).await;
        rig.tier.configure(&timing_out_after(PATIENCE));
        disk.set_fault(None);
        until_state(&rig, Serving).await;
        assert_eq!(rig.all_held(&[key("same"), key("changed")]), [Verified, Not]);
    });
}

#[test]
fn the_settings_say_where_it_is_kept_and_dropping_it_frees_the_directories() {
    run(async {
        let (data_dir, elsewhere) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let mut settings = timing_out_after(PATIENCE);
        let open = async |settings: &Settings| with_actors(Tier::open(settings, data_dir.path()).await);
        let paths = |rig: &Rig| rig.tier.status().directories.into_iter().map(|it| it.path).collect::<Vec<_>>();
        let default = data_dir.path().join("cache").display().to_string();

        let rig = open(&settings).await;
        assert!(paths(&rig) == [&*default] && rig.offer(&key("a"), bytes_of(&key("a"), 10)));
        rig.tier.flush().await;
        drop(rig);

        settings.disk.cache_dir = CacheDir::Directories(vec!["cache".into(), elsewhere.path().into()]);
        let rig = open(&settings).await;
        assert_eq!(paths(&rig), [default, elsewhere.path().display().to_string()]);
        until_state(&rig, Serving).await;
        assert_eq!(rig.held(&key("a")), Verified);

        settings.disk.cache_dir = CacheDir::Memory;
        assert_eq!(paths(&open(&settings).await), ["memory"]);
    });
}

#[test]
fn a_directory_that_answers_but_cannot_keep_up_is_taken_out() {
    run(async {
        let disk = Disk::new(ROOMY);
        let rig = with_actors(Tier::start(&timing_out_after(PATIENCE), vec![on_disk(&disk)]).await);
        let names = keys(0..1200);
        assert!(names.iter().all(|name| rig.offer(name, bytes_of(name, 10))));
        rig.tier.flush().await;
        disk.set_fault(Some(Fault::SlowReads));
        rig.tier.configure(&timing_out_after(Duration::from_millis(300)));
        assert!(rig.tier.read(names).await.contains(&None));
        assert_eq!(rig.tier.status().directories[0].outages, 1);
    });
}
