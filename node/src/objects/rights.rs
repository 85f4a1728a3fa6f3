//! The right that each call about a block needs. It is on the space of the lease that the call names.

use freshbound_protocol::id::SpaceId;
use freshbound_protocol::message::{BlockCall, BlockFailure, LedgerAnswer, LedgerQuestion, Refusal, Right, Warming};
use freshbound_protocol::object::ObjectLease;

use super::Objects;
use crate::access::Pass;

impl Objects {
    /// `known` is the connection's last lease, with its space.
    pub(super) async fn authorize(
        &self,
        call: &BlockCall,
        pass: &Pass,
        known: &mut Option<(ObjectLease, SpaceId)>,
    ) -> Result<(), BlockFailure> {
        let (right, lease) = match *call {
            BlockCall::Prepare { .. } | BlockCall::ReadStaged { .. } => {
                return Ok(pass.rights.require_everywhere(Right::Admin)?);
            }
            BlockCall::Read { lease, .. } | BlockCall::Warm { lease, warming: Warming::Check, .. } => {
                (Right::Read, lease)
            }
            BlockCall::Warm { lease, .. } => (Right::Write, lease),
            BlockCall::Write { ref block } => (Right::Write, block.id.lease),
        };
        if pass.rights.allows_everywhere(right) {
            return Ok(());
        }
        let space = match *known {
            Some((last, space)) if last == lease => space,
            _ => match self.ask(LedgerQuestion::Space(lease)).await? {
                LedgerAnswer::Space(Some(space)) => known.insert((lease, space)).1,
                _ => return Err(Refusal::LeaseLapsed.into()),
            },
        };
        Ok(pass.require_on(right, space)?)
    }
}
