//! Making, changing, listing and dropping spaces.

use freshbound_protocol::message::{Admin, Command, Refusal, Reply, SpaceChanges, SpaceInfo, SpaceOptions};

use crate::client::Client;
use crate::error::{Error, wrong_reply};
use crate::space::Space;

impl Client {
    /// Makes a space. It fails with [`Refusal::SpaceExists`] if one has the name.
    pub async fn create_space(&self, name: &str, options: SpaceOptions) -> Result<Space, Error> {
        self.command(Command::CreateSpace { space: name.to_owned(), options }).await?;
        Ok(self.space(name))
    }

    /// Like [`Client::create_space`], for a program that runs more than once. A space that exists keeps its options,
    /// and must only have the same source. That case needs no right but to read it.
    ///
    #[doc = crate::example::start!()]
    /// use std::time::Duration;
    ///
    /// use freshbound_client::{SpaceOptions, WhenFull};
    ///
    /// let options = SpaceOptions::default().max_staleness(Duration::from_millis(250));
    /// let sessions = client.ensure_space("sessions", options.quota(1 << 30).when_full(WhenFull::Evict)).await?;
    /// sessions.put("f81d4fae", "ada").await?;
    #[doc = crate::example::end!()]
    pub async fn ensure_space(&self, name: &str, options: SpaceOptions) -> Result<Space, Error> {
        self.find_or_create_space(name, options).await.map(|_| self.space(name))
    }

    /// Changes some of a space's options. Its keys stay.
    pub async fn alter_space(&self, name: &str, changes: SpaceChanges) -> Result<(), Error> {
        self.command(Command::AlterSpace { space: name.to_owned(), changes }).await
    }

    /// Removes a space and all of its keys.
    pub async fn drop_space(&self, name: &str) -> Result<(), Error> {
        self.command(Command::DropSpace { space: name.to_owned() }).await
    }

    /// The spaces that this client may read.
    pub async fn spaces(&self) -> Result<Vec<SpaceInfo>, Error> {
        match self.admin(Admin::Spaces).await? {
            Reply::Spaces(spaces) => Ok(spaces),
            _ => Err(wrong_reply()),
        }
    }

    /// Gives the options that the space has.
    pub(crate) async fn find_or_create_space(&self, name: &str, wanted: SpaceOptions) -> Result<SpaceOptions, Error> {
        let refusal = match self.create_space(name, wanted).await {
            Err(Error::Refused(refusal @ (Refusal::SpaceExists(_) | Refusal::NotPermitted { .. }))) => refusal,
            created => return created.map(|_| wanted),
        };
        let found = self.spaces().await?.into_iter().find(|space| space.name == name).ok_or(refusal)?.options;
        if found.source != wanted.source {
            let misfit = format!("the space {name:?} exists, and is not a {} space", wanted.source);
            return Err(Refusal::Invalid(misfit).into());
        }
        Ok(found)
    }
}
