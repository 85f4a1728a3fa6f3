//! What a caller's rights leave of a call about a loaded value. The home trusts the node that passes it on.

use freshbound_protocol::id::Receipt;
use freshbound_protocol::message::{Failure, Grant, LoaderCall, LoaderReply, LoaderStep, Right};

use super::Loaders;
use crate::access::Pass;

impl Loaders {
    /// A memoized value is as secret as all that it was made from.
    pub async fn answer(&self, call: LoaderCall, pass: &Pass) -> Result<LoaderReply, Failure> {
        let reply = match (&call.step, pass.rights.allows(Right::Write, &call.space)) {
            (LoaderStep::Offer(_), false) => LoaderReply::Discarded,
            (LoaderStep::Offer(offer), true) => {
                // A space that is gone since it was read voids the value too.
                let may_read = |space| pass.require_on(Right::Read, space).is_ok();
                let may_keep = offer.reads.spaces().into_iter().all(may_read);
                match offer.lease {
                    _ if may_keep => self.route(call).await?,
                    Some(lease) => {
                        self.route(LoaderCall { step: LoaderStep::Release(lease), ..call }).await?;
                        LoaderReply::Discarded
                    }
                    None => LoaderReply::Discarded,
                }
            }
            (LoaderStep::Load(_), false) => {
                let since =
                    Receipt { cluster: self.source.cluster().unwrap_or_default(), index: self.holder.cache.index() };
                match self.route(LoaderCall { step: LoaderStep::Peek, ..call }).await? {
                    LoaderReply::Absent => LoaderReply::Granted(Grant { lease: None, since, current: None }),
                    found => found,
                }
            }
            _ => self.route(call).await?,
        };
        if let LoaderReply::Found(shared) | LoaderReply::Granted(Grant { current: Some(shared), .. }) = &reply {
            shared.other_spaces.iter().try_for_each(|space| pass.rights.require(Right::Read, space))?;
        }
        Ok(reply)
    }
}
