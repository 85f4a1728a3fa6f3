//! An edge's fills: from its disk tier where that has the answer, and else from its upstream.
//!
//! An entry from before a gap in the feed is checked when it is next read. Upstream is sent its stamp, and sends the
//! value only if that has changed. So a gap costs a round trip for each key in use, and no pass over the whole disk.

use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Held, Ticket};
use freshbound_protocol::data::{Found, Tier};
use freshbound_protocol::message::{Answer, Failure, Reply, Request, Revalidated, Revalidation, Stamp};
use freshbound_protocol::planted::Bug;

use super::fill::Missed;
use crate::feed::Holder;
use crate::source::{ANY_PROOF, Upstream, tier_of_upstream, wrong_reply};
use crate::tier::{Name, Stored};

/// What the disk tier has of a key.
struct OnDisk {
    held: Held,
    is_verified: bool,
    /// What it says to the read, if it knows enough.
    answer: Option<Option<Found>>,
}

/// An answer for each key. `None` if the space has been made anew.
pub(super) async fn read(
    holder: &Holder,
    upstream: &Upstream,
    missed: &Missed<'_>,
    ticket: Ticket,
) -> Result<Option<Vec<Answer>>, Failure> {
    let (true_at, names) = (holder.cache.index(), missed.keys.iter().map(|key| Name::Key(missed.space, key.clone())));
    let stored = holder.read_tier(names.collect()).await;
    let (mut answers, mut unsure) = (Vec::with_capacity(stored.len()), Vec::new());
    for (rank, stored) in stored.into_iter().enumerate() {
        match stored.and_then(|stored| OnDisk::decode(holder, missed, &stored, true_at)) {
            Some(OnDisk { is_verified: true, answer: Some(found), .. }) => {
                answers.push(Answer { found, tier: Tier::Disk, true_at });
            }
            on_disk => {
                answers.push(Answer { found: None, tier: Tier::Store, true_at });
                unsure.push((rank, on_disk));
            }
        }
    }
    if unsure.is_empty() {
        return Ok(Some(answers));
    }

    let Revalidated { answers: asked, is_unchanged } = ask(upstream, missed, &unsure).await?;
    if asked.space != missed.space {
        return Ok(None);
    }
    let mut fills = Vec::new();
    for (((rank, on_disk), answer), is_unchanged) in unsure.into_iter().zip(asked.answers).zip(is_unchanged) {
        let answer = match on_disk.as_ref().and_then(|on_disk| on_disk.answer.clone()) {
            Some(found) if is_unchanged => Answer { found, tier: Tier::Disk, ..answer },
            None if is_unchanged => return Err(wrong_reply()),
            _ => Answer { tier: tier_of_upstream(answer.tier), ..answer },
        };
        // A stamp vouches for the slice that was read, and for none of a record's others.
        let older = on_disk.filter(|on_disk| on_disk.is_verified).map(|on_disk| on_disk.held);
        if holder.tier.is_on() {
            let held = Held::new(missed.slice, answer.found.as_ref(), answer.true_at, clock::now());
            let held = older.iter().fold(held, Held::with_slices_of);
            fills.push((&missed.keys[rank], held.encode()));
        }
        answers[rank] = answer;
    }
    holder.cache.admit_keys_elsewhere(ticket, missed.space, fills, |key, bytes, index| {
        holder.tier.offer(Name::Key(missed.space, key.clone()), None, bytes, index);
    });
    Ok(Some(answers))
}

async fn ask(
    upstream: &Upstream,
    missed: &Missed<'_>,
    unsure: &[(usize, Option<OnDisk>)],
) -> Result<Revalidated, Failure> {
    let stamp = |on_disk: &OnDisk| Some(Stamp::of(on_disk.answer.as_ref()?.as_ref()?));
    let keys = unsure.iter().map(|(rank, on_disk)| (missed.keys[*rank].clone(), on_disk.as_ref().and_then(stamp)));
    let (space, slice) = (missed.name.to_owned(), missed.slice.clone());
    let revalidation = Revalidation { space, keys: keys.collect(), slice, demand: ANY_PROOF };
    match upstream.ask(Request::Revalidate(Box::new(revalidation))).await? {
        Reply::Revalidated(reply) if [reply.answers.answers.len(), reply.is_unchanged.len()] == [unsure.len(); 2] => {
            Ok(reply)
        }
        _ => Err(wrong_reply()),
    }
}

impl OnDisk {
    fn decode(holder: &Holder, missed: &Missed<'_>, stored: &Stored, true_at: u64) -> Option<Self> {
        let now = clock::now();
        let held = Held::decode(&stored.bytes, true_at, now).ok()?;
        // Only the log says that a key has expired, so this is a miss and not an absence.
        (!holder.cache.may_have_passed(held.deadline(), now)).then(|| Self {
            answer: held.answer(missed.slice),
            held,
            is_verified: stored.is_verified || Bug::GapTrustsDisk.is_planted(),
        })
    }
}
