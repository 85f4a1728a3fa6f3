//! The calls behind `freshbound member`.

use freshbound_protocol::message::{Admin, EdgeStatus, Member, Refusal, Reply, Request, Role};
use tokio::time::Instant;

use crate::client::Client;
use crate::driver::Job;
use crate::error::{Error, wrong_reply};

#[doc(hidden)]
impl Client {
    /// The members, as the leader sees them.
    pub async fn members(&self) -> Result<Vec<Member>, Error> {
        self.membership(Admin::Members).await
    }

    /// The edges that have reported to the leader in the last few seconds.
    pub async fn edges(&self) -> Result<Vec<EdgeStatus>, Error> {
        match self.admin(Admin::Edges).await? {
            Reply::Edges(edges) => Ok(edges),
            _ => Err(wrong_reply()),
        }
    }

    /// Adds the running node at `address` as a learner, which gets its vote once it has caught up.
    pub async fn add_member(&self, address: &str) -> Result<Vec<Member>, Error> {
        self.membership(Admin::AddMember { address: address.to_owned() }).await
    }

    /// Removes the member with this id or address, unless the rest could not form a quorum.
    pub async fn remove_member(&self, member: &str) -> Result<Vec<Member>, Error> {
        let deadline = self.handle.deadline(None);
        let remove = |member| self.membership_by(Admin::RemoveMember { member }, deadline);
        let members = self.membership_by(Admin::Members, deadline).await?;
        let is_named = |listed: &&Member| listed.address == member || member.parse() == Ok(listed.id);
        let [&Member { id, .. }] = members.iter().filter(is_named).collect::<Vec<_>>()[..] else {
            // The leader says what is wrong with the name.
            return remove(member.to_owned()).await;
        };
        // A request whose reply is lost is sent again, and is then refused because it has been carried out.
        match remove(id.to_string()).await {
            Err(refusal @ Error::Refused(_)) => {
                let members = self.membership_by(Admin::Members, deadline).await?;
                if members.iter().any(|listed| listed.id == id) { Err(refusal) } else { Ok(members) }
            }
            removed => removed,
        }
    }

    /// Hands leadership to the member with this id or address, or else to the one that is furthest ahead.
    pub async fn transfer_leader(&self, member: Option<&str>) -> Result<Vec<Member>, Error> {
        let deadline = self.handle.deadline(None);
        let transfer = |member| self.membership_by(Admin::TransferLeader { member: Some(member) }, deadline);
        if let Some(member) = member {
            return transfer(member.to_owned()).await;
        }
        // The heir is chosen here, so that a request that is sent again does not move leadership again.
        let mut heirs = self.membership_by(Admin::Members, deadline).await?;
        heirs.retain(|heir| heir.role == Role::Follower && heir.is_reachable != Some(false));
        heirs.sort_by_key(|heir| heir.lag);
        let mut result = Err(Refusal::Invalid("no other voter answers".to_owned()).into());
        for heir in heirs {
            result = transfer(heir.id.to_string()).await;
            if !matches!(result, Err(Error::Refused(_))) {
                break;
            }
        }
        result
    }

    async fn membership(&self, admin: Admin) -> Result<Vec<Member>, Error> {
        self.membership_by(admin, self.handle.deadline(None)).await
    }

    async fn membership_by(&self, admin: Admin, deadline: Instant) -> Result<Vec<Member>, Error> {
        match self.handle.call(Job::Request(Request::Admin(admin)), deadline).await? {
            Reply::Members(members) => Ok(members),
            _ => Err(wrong_reply()),
        }
    }
}
