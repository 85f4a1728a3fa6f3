//! Has the leader run the errands of all members together.
//!
//! A round with a quorum costs every node several wake-ups, and for writes a sync, however little it carries. So an
//! errand that finds a round under way waits for its end, and shares the next with all that waited too.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

/// A slower round is spending its time on a disk or a network, and not on the processor, so others may overlap it.
const LONGEST_WAIT: Duration = Duration::from_millis(5);

/// This many writes are worth a round of their own.
pub(super) const LARGE_BATCH: usize = 128;

#[derive(Default)]
pub(super) struct Rounds(watch::Sender<Round>);

#[derive(Clone, Copy, Default)]
struct Round {
    number: u64,
    seats: usize,
}

/// A round ends when the last of these is dropped.
pub(super) struct Seat<'a>(&'a Rounds);

impl Rounds {
    pub async fn join(&self) -> Seat<'_> {
        let found = *self.0.borrow();
        if found.seats > 0 {
            timeout(LONGEST_WAIT, self.0.subscribe().wait_for(|now| now.number != found.number)).await.ok();
        }
        self.0.send_if_modified(|round| {
            round.seats += 1;
            false
        });
        Seat(self)
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.0.0.send_if_modified(|round| {
            round.seats -= 1;
            round.number += u64::from(round.seats == 0);
            round.seats == 0
        });
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::Rounds;

    #[tokio::test]
    async fn those_who_waited_share_the_next_round_and_none_waits_for_ever() {
        let rounds = Rounds::default();
        let first = rounds.join().now_or_never().expect("no round is under way");
        let (mut second, mut third) = (pin!(rounds.join()), pin!(rounds.join()));
        assert!(second.as_mut().now_or_never().is_none() && third.as_mut().now_or_never().is_none());
        drop(first);
        let seats = (second.now_or_never(), third.now_or_never());
        assert!(seats.0.is_some() && seats.1.is_some());
        let _late = rounds.join().await;
        assert_eq!(rounds.0.borrow().seats, 3);
    }
}
