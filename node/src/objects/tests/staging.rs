//! Writeback: when a staged block is uploaded, and when it is let go.

use std::fs;
use std::time::{Duration, Instant};

use freshbound_protocol::data::Tier::Disk;
use freshbound_protocol::message::{Access, BlockReply, Fate};
use freshbound_protocol::object::{BLOCK_BYTES, Block};

use super::flaky::Fault;
use super::{Rig, block, run};
use crate::hex;
use crate::objects::origin::ATTEMPTS;
use crate::objects::staging::{Header, Progress};

const HOUR: Duration = Duration::from_secs(3600);

impl Rig {
    async fn with_writeback(upload_delay: Duration) -> Self {
        Self::new(|settings| (settings.objects.writeback, settings.objects.upload_delay) = (true, upload_delay)).await
    }

    /// A round of the uploader, with no pause left to wait out. Returns the files staged and the blocks at the origin.
    async fn tend(&self, fate: Option<Fate>) -> (usize, usize) {
        let (entries, now) = (self.objects.staging.select(usize::MAX, |_| true), Instant::now());
        *self.model.fates.lock() = fate.map(|fate| entries.iter().map(|entry| (entry.header.block.id, fate)).collect());
        for entry in entries {
            let is_tried = matches!(entry.progress, Progress::Tried { .. });
            let progress = if is_tried { Progress::Tried { retry_at: now } } else { entry.progress };
            self.objects.staging.update(entry.header.block.id, progress, now);
        }
        self.objects.tend_staged().await;
        (fs::read_dir(self.directory.path().join("staging")).unwrap().count(), self.origin.blocks().await)
    }
}

#[test]
fn a_staged_block_outlasts_a_restart_and_an_origin_that_fails_and_goes_only_after_its_upload() {
    run(async {
        let (rig, block) = (Rig::with_writeback(Duration::ZERO).await, block(1, BLOCK_BYTES));
        assert!(matches!(rig.write(&block).await, Ok(BlockReply::Staged(_))));
        // A power cut has undone its rename, and has torn two others.
        let staging = rig.directory.path().join("staging");
        let path = fs::read_dir(&staging).unwrap().next().unwrap().unwrap().path();
        let whole = fs::read(&path).unwrap();
        fs::rename(path, staging.join("whole.1.new")).unwrap();
        fs::write(staging.join("short.1.new"), "half").unwrap();
        fs::write(staging.join("holed.1.new"), [&whole[..1000], &vec![0; whole.len() - 1000]].concat()).unwrap();
        let rig = rig.restarted();
        assert_eq!(rig.read(&block, Access::Random).await, Ok(Disk));

        rig.origin.fail(Fault::Throttled, ATTEMPTS);
        assert_eq!(rig.tend(Some(Fate::Named)).await, (1, 0));
        assert_eq!((rig.objects.status().staged_bytes, rig.objects.warnings().len()), (BLOCK_BYTES as u64, 1));
        assert_eq!(rig.tend(None).await, (1, 1));
        assert_eq!((rig.objects.status().staged_bytes, rig.objects.warnings().len()), (0, 0));
        assert_eq!(rig.tend(None).await, (1, 1));
        assert_eq!(rig.tend(Some(Fate::Named)).await, (0, 1));
    });
}

#[test]
fn a_doomed_block_is_kept_for_its_readers_and_never_uploaded() {
    run(async {
        let rig = Rig::with_writeback(HOUR).await;
        rig.write(&block(1, 1000)).await.unwrap();
        assert_eq!(rig.tend(Some(Fate::Named)).await, (1, 0));
        rig.model.settings.lock().objects.upload_delay = Duration::ZERO;
        assert_eq!(rig.tend(Some(Fate::Doomed)).await, (1, 0));
        assert_eq!(rig.tend(None).await, (1, 0));
        assert_eq!(rig.tend(Some(Fate::Gone)).await, (0, 0));
    });
}

#[test]
fn a_doomed_block_is_uploaded_after_a_recovery_which_may_have_brought_its_object_back() {
    run(async {
        let rig = Rig::with_writeback(Duration::ZERO).await;
        rig.write(&block(1, 1000)).await.unwrap();
        assert_eq!(rig.tend(Some(Fate::Doomed)).await, (1, 0));
        let foreign = async || rig.tend(Some(Fate::Foreign)).await;
        assert_eq!([foreign().await, foreign().await, foreign().await], [(1, 0), (1, 1), (0, 1)]);
    });
}

#[test]
fn a_node_that_others_cannot_call_stages_nothing_and_no_node_calls_a_stranger() {
    run(async {
        let rig = Rig::with_writeback(HOUR).await;
        rig.model.settings.lock().is_reachable = false;
        assert_eq!(rig.write(&block(1, 1000)).await, Ok(BlockReply::Done));

        let stranger = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        stranger.set_nonblocking(true).unwrap();
        let (block, bytes) = block(2, 1000);
        let block = Block { staged_at: Some(stranger.local_addr().unwrap().to_string()), ..block };
        assert!(rig.read(&(block, bytes), Access::Random).await.is_err());
        assert!(stranger.accept().is_err());
    });
}

#[test]
fn an_upload_that_the_collector_may_have_missed_is_deleted_by_its_uploader() {
    run(async {
        let rig = Rig::with_writeback(Duration::ZERO).await;
        rig.write(&block(1, 1000)).await.unwrap();
        assert_eq!(rig.tend(Some(Fate::Named)).await, (1, 1));
        assert_eq!(rig.tend(Some(Fate::Doomed)).await, (1, 1));
        let rig = rig.restarted();
        rig.origin.fail(Fault::Denied, 1);
        assert_eq!(rig.tend(Some(Fate::Gone)).await, (1, 1));
        assert_eq!(rig.tend(Some(Fate::Gone)).await, (0, 0));
    });
}

#[test]
fn a_disk_that_is_short_of_room_uploads_early_and_one_that_is_full_or_failing_stages_nothing() {
    run(async {
        let rig = Rig::with_writeback(HOUR).await;
        let path = rig.directory.path().join("staging");
        fs::write(&path, "not a directory").unwrap();
        assert_eq!(rig.write(&block(1, 1000)).await, Ok(BlockReply::Done));
        assert!(rig.objects.warnings()[0].contains("staging fails"));
        fs::remove_file(&path).unwrap();

        let disk = rustix::fs::statvfs(rig.directory.path()).unwrap();
        let reserve = |times_free: f64| {
            rig.model.settings.lock().disk.free_space_ratio = times_free * disk.f_bavail as f64 / disk.f_blocks as f64;
        };
        reserve(1.6);
        assert!(matches!(rig.write(&block(2, 1000)).await, Ok(BlockReply::Staged(_))));
        assert_eq!(rig.tend(Some(Fate::Named)).await, (1, 2));
        reserve(2.5);
        assert_eq!(rig.write(&block(3, 1000)).await, Ok(BlockReply::Done));
    });
}

#[test]
fn a_staged_block_that_is_damaged_is_reported_and_not_uploaded() {
    run(async {
        let rig = Rig::with_writeback(Duration::ZERO).await;
        rig.write(&block(1, 1000)).await.unwrap();
        let path = fs::read_dir(rig.directory.path().join("staging")).unwrap().next().unwrap().unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&path, &bytes).unwrap();
        assert_eq!(rig.tend(Some(Fate::Named)).await, (1, 0));
        assert!(rig.objects.warnings()[0].contains("checksum"));

        fs::write(&path, &bytes[..10]).unwrap();
        assert!(rig.restarted().objects.warnings()[0].contains("cannot be read"));
    });
}

/// Changing these needs a new data format, and a migration.
#[test]
fn a_staged_file_and_a_path_at_the_origin_keep_their_bytes() {
    let block = Block::of(block(1, 1).0.id, b"x");
    assert_eq!(block.id.to_string(), "0000000000000009/2-0000000000000007/1");
    let header = Header { block, origin: "/o".to_owned(), staged: Duration::new(2, 3) };
    assert_eq!(hex(&header.encode()), "00000015 09020701 01 01fc8316dc8c 00 022f6f 0203 4ad4e72f".replace(' ', ""));
}
