//! Making, changing, listing and dropping spaces.

use freshbound_protocol::message::{Admin, Command, Reply, SpaceChanges, SpaceInfo, SpaceOptions};

use crate::client::Client;
use crate::error::{Error, wrong_reply};
use crate::space::Space;

impl Client {
    pub async fn create_space(&self, name: &str, options: SpaceOptions) -> Result<Space, Error> {
        self.command(Command::CreateSpace { space: name.to_owned(), options }).await?;
        Ok(self.space(name))
    }

    pub async fn alter_space(&self, name: &str, changes: SpaceChanges) -> Result<(), Error> {
        self.command(Command::AlterSpace { space: name.to_owned(), changes }).await
    }

    /// Removes a space and all of its keys.
    pub async fn drop_space(&self, name: &str) -> Result<(), Error> {
        self.command(Command::DropSpace { space: name.to_owned() }).await
    }

    pub async fn spaces(&self) -> Result<Vec<SpaceInfo>, Error> {
        match self.admin(Admin::Spaces).await? {
            Reply::Spaces(spaces) => Ok(spaces),
            _ => Err(wrong_reply()),
        }
    }
}
