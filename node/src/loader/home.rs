//! A node as the home of some keys: it shares their values, grants the leases, and judges what was loaded.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_client::internal::clock;
use freshbound_protocol::cache::{Allowance, Computed, Rejection};
use freshbound_protocol::codec;
use freshbound_protocol::data::Tier;
use freshbound_protocol::dependency::{Dependencies, MOST_RANGES, Part, Tracker};
use freshbound_protocol::feed::Changes;
use freshbound_protocol::id::{ClusterId, Receipt, SpaceId};
use freshbound_protocol::message::{
    Failure, Finding, Grant, IfBusy, Inquiry, LoaderCall, LoaderReply, LoaderStep, Offer, OfferKind, Shared, Subject,
};
use freshbound_protocol::planted::Bug;
use freshbound_protocol::range::ByteRange;
use tokio::time::{Instant, timeout_at};

use super::leases::Leases;
use crate::cache::computed::{Recalled, Shelf, recall, shelve};
use crate::cache::{Reader, room_for_values};
use crate::feed::Holder;
use crate::source::{Source, wrong_reply};
use crate::store::ends_of_waits;

/// A caller waits for a lease this long at a time, so that a home that is slow to answer is known to be in trouble.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

pub struct Home {
    holder: Arc<Holder>,
    source: Source,
    reader: Arc<Reader>,
    pub(super) leases: Leases,
}

/// The value that a call is about.
struct Place {
    space: SpaceId,
    key: Bytes,
    /// The call's slot, made unique over all spaces.
    slot: Bytes,
    max_age: Option<Duration>,
    cluster: ClusterId,
    /// What the disk tier had, if the memory had nothing when the call came.
    on_disk: Option<Recalled<Bytes>>,
}

impl Home {
    pub fn new(holder: Arc<Holder>, source: Source, reader: Arc<Reader>) -> Self {
        Self { holder, source, reader, leases: Leases::default() }
    }

    pub async fn answer(&self, call: LoaderCall, cluster: ClusterId) -> Result<LoaderReply, Failure> {
        let known = self.holder.schema().loader_space(&call.space)?.clone();
        let is_search = matches!(call.step, LoaderStep::Peek | LoaderStep::Load(_));
        let reply = self.perform(call, known.id, cluster).await?;
        // A caller who is told that another is loading asks again, and is counted then.
        if is_search && !matches!(reply, LoaderReply::Busy(_)) {
            let found = if let LoaderReply::Found(shared) = &reply { Some(shared.tier) } else { None };
            known.meters.count_search(found, self.holder.tier.is_on());
        }
        Ok(reply)
    }

    async fn perform(&self, call: LoaderCall, space: SpaceId, cluster: ClusterId) -> Result<LoaderReply, Failure> {
        let slot: Bytes = codec::encode(&(space, &call.key, call.slot)).into();
        let is_about_lease = matches!(call.step, LoaderStep::Renew(_) | LoaderStep::Release(_));
        let on_disk = if is_about_lease { None } else { self.recall(space, &slot).await };
        let place = Place { space, key: call.key, slot, max_age: call.max_age, cluster, on_disk };
        Ok(match call.step {
            LoaderStep::Peek => self.shared(&place).map_or(LoaderReply::Absent, LoaderReply::Found),
            LoaderStep::Load(if_busy) => match self.shared(&place) {
                Some(shared) => LoaderReply::Found(shared),
                // Nobody's result could be shared, so there is none to wait for.
                None if self.is_held(&call.space, vec![Subject::Key(place.key.clone())], true).await? => {
                    LoaderReply::Granted(Grant { lease: None, since: self.position(cluster), current: None })
                }
                None => self.claim(&place, false, if_busy).await,
            },
            LoaderStep::Write => self.claim(&place, true, IfBusy::Wait).await,
            LoaderStep::Offer(offer) => self.judge(&call.space, &place, offer).await?,
            LoaderStep::Renew(lease) => {
                self.leases.lock().renew(&place.slot, lease);
                LoaderReply::Done
            }
            LoaderStep::Release(lease) => {
                self.leases.lock().release(&place.slot, lease);
                LoaderReply::Done
            }
        })
    }

    async fn claim(&self, place: &Place, is_for_write: bool, if_busy: IfBusy) -> LoaderReply {
        let (patience, mut awaited) = (Instant::now() + LONGEST_WAIT, None);
        loop {
            let (mut ended, expires) = {
                // Values are admitted under this lock too, so none slips in between the look and the grant.
                let mut leases = self.leases.lock();
                let (since, mut current) = (self.position(place.cluster), self.shared(place));
                if let Some(shared) = current.take_if(|_| !is_for_write) {
                    return LoaderReply::Found(shared);
                }
                let Some(other) = leases.live(&place.slot).filter(|other| other.is_for_write || !is_for_write) else {
                    return LoaderReply::Granted(Grant {
                        lease: leases.grant(&place.slot, is_for_write, self.holder.schema().settings.buffers.table),
                        since,
                        current,
                    });
                };
                match if_busy {
                    IfBusy::LoadAnyway => return LoaderReply::Granted(Grant { lease: None, since, current }),
                    IfBusy::Wait if *awaited.get_or_insert(other.id) == other.id && Instant::now() < patience => {}
                    IfBusy::Wait | IfBusy::Return => return LoaderReply::Busy(other.id),
                }
                (other.ended.subscribe(), other.expires)
            };
            timeout_at(expires.min(patience), ended.changed()).await.ok();
        }
    }

    /// Decides whether a value may be kept, by anyone, and keeps it here if there is room.
    async fn judge(&self, space: &str, place: &Place, offer: Offer) -> Result<LoaderReply, Failure> {
        let Offer { lease, since, value, tags, reads, deadline, kind } = offer;
        let (cache, own, is_put) = (&self.holder.cache, place.space, kind == OfferKind::Put);
        // This also puts in order whatever the client sent.
        let with_own = |reads: &Dependencies| {
            let mut all = Tracker::new(reads.spaces().into_iter().chain([own]), MOST_RANGES);
            all.add_all(reads);
            all.add(own, Part::Presence, ByteRange::only(&place.key));
            tags.iter().for_each(|tag| all.add(own, Part::Hidden, ByteRange::only(tag)));
            all.finish()
        };
        let made_from = with_own(&reads);
        let true_at =
            if kind == OfferKind::Load { Some(since.index) } else { self.own_invalidation(place, since, &made_from) };
        let dependencies = Arc::new(if is_put { with_own(&Dependencies::default()) } else { made_from });
        let computed =
            Computed { result: Arc::new(value), dependencies, deadline, true_at: true_at.unwrap_or(since.index) };

        // A hold that has ended since the ticket, or that begins after this look, is an invalidation in the history.
        let subjects: Vec<_> = tags.into_iter().map(Subject::Tag).chain([Subject::Key(place.key.clone())]).collect();
        let dependencies = Arc::new(ends_of_waits(own, &subjects));
        let waits = Computed { result: Arc::new(()), dependencies, deadline: None, true_at: since.index };
        let is_held = self.is_held(space, subjects, !is_put).await?;
        let spaces = computed.dependencies.spaces();
        let is_void = is_held || since.cluster != place.cluster || self.names(&spaces).len() < spaces.len();

        let mut leases = self.leases.lock();
        // Without its lease, this may be an offer that was accepted and is sent again. That must not be made anew.
        let may_start_over = lease.is_some_and(|lease| leases.release(&place.slot, lease)) && is_put;
        if is_void {
            return Ok(LoaderReply::Discarded);
        }
        spaces.into_iter().for_each(|space| drop(cache.scope(space)));
        let (ticket, index, now) = (cache.result_ticket().dated_back_to(since.index), cache.index(), clock::now());
        let is_true = true_at.is_some()
            && cache.may_share_result(ticket, &computed, index, now)
            && (is_put || cache.may_share_result(ticket, &waits, index, now));
        if !is_true && !Bug::FillIgnoresTicket.is_planted() {
            return Ok(if may_start_over { LoaderReply::Overtaken } else { LoaderReply::Discarded });
        }
        if let Some(first) = self.shared(place) {
            return Ok(if may_start_over { LoaderReply::Overtaken } else { LoaderReply::Found(first) });
        }
        let computed = Computed { true_at: index, ..computed };
        if cache.admit_result(ticket, place.slot.clone(), computed.clone(), self.allowance(own), now)
            == Err(Rejection::Outdated)
        {
            return Ok(LoaderReply::Discarded);
        }
        shelve(&self.holder, Shelf::Values, &place.slot, ticket, &computed);
        Ok(LoaderReply::Accepted(computed.terms()))
    }

    /// Looks on the disk for a value that is not in memory, and brings it back there if there is room.
    async fn recall(&self, space: SpaceId, slot: &Bytes) -> Option<Recalled<Bytes>> {
        let cache = &self.holder.cache;
        if cache.lookup_value(slot, clock::now()).is_some() {
            return None;
        }
        let recalled: Recalled<Bytes> = recall(&self.holder, Shelf::Values, slot).await?;
        let _admissions = self.leases.lock();
        if cache.lookup_value(slot, clock::now()).is_none() {
            cache
                .admit_result(
                    recalled.ticket,
                    slot.clone(),
                    recalled.computed.clone(),
                    self.allowance(space),
                    recalled.made,
                )
                .ok();
        }
        Some(recalled)
    }

    fn allowance(&self, space: SpaceId) -> Allowance {
        let bytes = room_for_values(&self.holder);
        Allowance { space, results: u64::MAX, bytes, bytes_of_one: bytes, bytes_of_all_spaces: bytes }
    }

    /// The position of the first invalidation since a ticket that touches `made_from`, if that is one of the key and is
    /// alone there. If it is not the caller's own, then that comes later, and ends the value.
    fn own_invalidation(&self, place: &Place, since: Receipt, made_from: &Dependencies) -> Option<u64> {
        let later: Vec<Arc<Changes>> =
            self.holder.cache.with_history(|history| Some(history.after(since.index)?.cloned().collect()))?;
        for changes in later {
            let mut touching = changes.invalidations.iter().filter(|it| made_from.is_touched_by(it));
            if let Some(first) = touching.next() {
                let is_of_key = first.space == place.space && first.key() == Some(&place.key);
                return (is_of_key && touching.next().is_none()).then_some(changes.position.index);
            }
        }
        None
    }

    /// The value that is shared here, if it is of use to the caller.
    fn shared(&self, place: &Place) -> Option<Shared> {
        let (cache, now, settings) = (&self.holder.cache, clock::now(), &self.holder.schema().settings);
        let index = cache.index();
        let longest = Some(settings.db_cache_time).filter(|longest| !longest.is_zero());
        let is_young = |made| [place.max_age, longest].into_iter().flatten().all(|most| now.since(made) < most);
        let on_disk = place.on_disk.as_ref().filter(|it| cache.may_share_result(it.ticket, &it.computed, index, now));
        let kept = cache.lookup_value(&place.slot, now).filter(|_| settings.db_cache);
        let (computed, made, tier) = match (&kept, on_disk) {
            (Some(kept), on_disk) if on_disk.is_none_or(|on_disk| on_disk.made != kept.filled) => {
                (&kept.computed, kept.filled, Tier::Memory)
            }
            (_, on_disk) => on_disk.map(|on_disk| (&on_disk.computed, on_disk.made, Tier::Disk))?,
        };
        if !is_young(made) {
            return None;
        }
        let mut others = computed.dependencies.spaces();
        others.retain(|space| *space != place.space);
        let computed = Computed { true_at: computed.true_at.max(index), ..computed.clone() };
        Some(Shared { computed, other_spaces: self.names(&others), loaded_ago: now.since(made), tier })
    }

    /// Also true if the space is gone. It ends at or after the position that it looked at.
    pub async fn is_held(&self, space: &str, subjects: Vec<Subject>, counts_waits: bool) -> Result<bool, Failure> {
        let view = match &self.source {
            Source::Member(replica) => replica.store.view(),
            Source::Edge(upstream) => {
                let inquiry = Inquiry::IsHeld { space: space.to_owned(), subjects, counts_waits };
                let finding = upstream.inquire(inquiry, None).await?;
                return if let Finding::IsHeld(is_held) = finding { Ok(is_held) } else { Err(wrong_reply()) };
            }
        };
        let (index, space) = (view.catalog.position.index, view.catalog.loader_space(space).cloned());
        let is_held = match space {
            Ok(space) if space.keys == 0 || Bug::IntentIgnored.is_planted() => false,
            Ok(space) => self.reader.on_thread(move || view.is_held(&space, &subjects, counts_waits)).await,
            Err(_) => true,
        };
        self.holder.reach(index).await;
        Ok(is_held)
    }

    /// The names of those of `spaces` that exist.
    fn names(&self, spaces: &[SpaceId]) -> Vec<String> {
        let schema = self.holder.schema();
        let wanted = schema.outline.spaces.iter().filter(|(_, space)| spaces.contains(&space.id));
        wanted.take(spaces.len()).map(|(name, _)| name.clone()).collect()
    }

    fn position(&self, cluster: ClusterId) -> Receipt {
        Receipt { cluster, index: self.holder.cache.index() }
    }
}
