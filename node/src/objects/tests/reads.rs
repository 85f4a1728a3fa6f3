//! What reads ask of an origin, and what they make of its faults.

use freshbound_protocol::data::Tier::{Disk, Memory, Origin};
use freshbound_protocol::message::{Access, BlockFailure, BlockReply, Warming};
use freshbound_protocol::object::{BLOCK_BYTES, Block, PAGE_BYTES};
use futures_util::future::{join_all, try_join_all};

use super::flaky::Fault;
use super::{LEASE, Rig, block, run};
use crate::objects::origin::ATTEMPTS;

const IN_SEQUENCE: Access = Access::Sequential(Vec::new());
const PASSING: [Fault; 5] = [Fault::Throttled, Fault::ShortBody, Fault::BrokenBody, Fault::LongBody, Fault::WrongByte];

impl Rig {
    async fn is_on_disk(&self, block: &Block) -> bool {
        self.objects.tier.flush().await;
        self.objects.warm(LEASE, block, Warming::Check).await.unwrap()
    }

    /// Lets the tasks that reads have started do all that they can. The origin is in memory, so none waits for long.
    async fn gets(&self) -> Vec<u64> {
        for _ in 0..100 {
            tokio::task::yield_now().await;
        }
        std::mem::take(&mut self.origin.gets.lock())
    }
}

#[test]
fn a_fault_that_passes_is_retried_and_one_that_lasts_is_reported_and_never_cached() {
    let check = async |fault| {
        let (rig, [passing, lasting]) = (Rig::new(|_| {}).await, [1, 2].map(|serial| block(serial, 1000)));
        rig.origin.insert(&passing).await;
        rig.origin.fail(fault, 2);
        assert_eq!(rig.read(&passing, IN_SEQUENCE).await, Ok(Origin), "{fault:?}");

        rig.origin.insert(&lasting).await;
        rig.origin.fail(fault, ATTEMPTS);
        let failure = rig.read(&lasting, IN_SEQUENCE).await.unwrap_err();
        assert!(failure.to_string().starts_with("the origin /origin failed"), "{fault:?}: {failure}");
        assert!(!rig.is_on_disk(&lasting.0).await);
        assert_eq!(rig.read(&lasting, IN_SEQUENCE).await, Ok(Origin), "{fault:?}");
        assert_eq!(rig.objects.status().origin_errors, u64::from(2 + ATTEMPTS));
    };
    run(async { drop(join_all(PASSING.map(&check)).await) });
}

#[test]
fn a_refusal_is_not_retried_and_absence_is_not_cached() {
    run(async {
        let (rig, block) = (Rig::new(|_| {}).await, block(1, 1000));
        assert!(matches!(rig.read(&block, IN_SEQUENCE).await, Err(BlockFailure::Missing(_))));
        rig.origin.insert(&block).await;
        rig.origin.fail(Fault::Denied, 1);
        assert!(matches!(rig.read(&block, IN_SEQUENCE).await, Err(BlockFailure::Refused(_))));
        assert_eq!(rig.read(&block, IN_SEQUENCE).await, Ok(Origin));
    });
}

#[test]
fn a_write_is_acknowledged_and_cached_only_once_the_origin_has_it() {
    run(async {
        let (rig, small, full) = (Rig::new(|_| {}).await, block(1, 1000), block(2, BLOCK_BYTES));
        assert!(rig.write(&(small.0.clone(), block(3, 1000).1)).await.is_err());
        rig.origin.fail(Fault::Throttled, ATTEMPTS + 1);
        assert!(matches!(rig.write(&small).await, Err(BlockFailure::Unavailable(_))));
        assert_eq!((rig.origin.blocks().await, rig.is_on_disk(&small.0).await), (0, false));

        assert_eq!([rig.write(&small).await, rig.write(&full).await], [Ok(BlockReply::Done), Ok(BlockReply::Done)]);
        assert_eq!((rig.origin.blocks().await, rig.is_on_disk(&full.0).await), (2, false));
        assert_eq!(rig.read(&small, IN_SEQUENCE).await, Ok(Disk));
    });
}

#[test]
fn reads_that_come_together_fetch_a_block_once() {
    run(async {
        let (rig, block) = (Rig::new(|_| {}).await, block(1, 2 * PAGE_BYTES));
        rig.origin.insert(&block).await;
        let accesses = [IN_SEQUENCE, IN_SEQUENCE, Access::Random, IN_SEQUENCE];
        try_join_all(accesses.map(|access| rig.read(&block, access))).await.unwrap();
        assert_eq!(rig.read(&block, Access::Random).await, Ok(Memory));
        assert_eq!(rig.gets().await, [2 * PAGE_BYTES as u64]);
        assert_eq!(rig.restarted().read(&block, Access::Random).await, Ok(Disk));
    });
}

#[test]
fn a_random_read_fetches_its_page_and_with_prefetch_its_block_too() {
    run(async {
        let (page, block) = (PAGE_BYTES as u64, block(1, 3 * PAGE_BYTES));
        for (prefetch, expected) in [(0, vec![page]), (1, vec![page, 3 * page])] {
            let rig = Rig::new(|settings| settings.objects.prefetch = prefetch).await;
            rig.origin.insert(&block).await;
            assert_eq!(rig.read(&block, Access::Random).await, Ok(Origin));
            let mut gets = rig.gets().await;
            gets.sort_unstable();
            assert_eq!(gets, expected);
            assert_eq!(rig.restarted().read(&block, Access::Random).await, Ok(Disk));
        }
    });
}

#[test]
fn readahead_keeps_to_its_window_and_all_blocks_to_the_buffer() {
    run(async {
        let rig = Rig::new(|settings| {
            (settings.objects.buffer_size, settings.disk.partial_only) = (8 * BLOCK_BYTES, true);
        });
        let (rig, (first, bytes)) = (rig.await, block(0, BLOCK_BYTES));
        let numbered =
            |serial| Block { id: freshbound_protocol::object::BlockId { serial, ..first.id }, ..first.clone() };
        let blocks: Vec<Block> = (0..12).map(numbered).collect();
        for block in &blocks {
            rig.origin.insert(&(block.clone(), bytes.clone())).await;
        }
        let mut fetched = Vec::new();
        for (at, block) in blocks.iter().enumerate() {
            let tier = rig.read(&(block.clone(), bytes.clone()), Access::Sequential(blocks[at + 1..].to_vec())).await;
            assert_eq!(tier, Ok(if at == 0 { Origin } else { Memory }));
            fetched.push(rig.gets().await.len());
            assert!(rig.objects.status().buffer_bytes <= 8 * BLOCK_BYTES as u64);
        }
        assert_eq!(fetched, [3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0]);
        assert!(!rig.is_on_disk(&blocks[0]).await && !rig.is_on_disk(&blocks[5]).await);

        assert_eq!(rig.objects.warm(LEASE, &blocks[0], Warming::Fill).await, Ok(true));
        assert_eq!(rig.objects.warm(LEASE, &blocks[0], Warming::Evict).await, Ok(true));
        assert!(!rig.is_on_disk(&blocks[0]).await);
    });
}
