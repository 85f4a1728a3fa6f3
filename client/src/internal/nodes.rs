//! The calls that one node makes of another, and those behind the commands that look at a node or configure it.

use std::time::Duration;

use freshbound_protocol::message::{
    Admin, Command, Inspect, Inspected, Leftover, NodeStatus, PostgresAnswer, PostgresQuestion, Reply, Request, Setting,
};

use crate::client::{Client, ClientBuilder};
use crate::driver::Job;
use crate::error::{Error, wrong_reply};
use crate::socket::Credentials;

#[doc(hidden)]
impl ClientBuilder {
    /// For a node that calls another, and for the command line.
    pub fn credentials(mut self, credentials: Credentials) -> Self {
        self.credentials = credentials;
        self
    }
}

#[doc(hidden)]
impl Client {
    /// For a node that passes a call on to another.
    pub async fn call(&self, request: Request) -> Result<Reply, Error> {
        self.handle.call(Job::Request(request), self.handle.deadline(None)).await
    }

    /// For `explain` and `audit`, which may take longer than connecting may.
    pub async fn inspect(&self, inspect: Inspect, timeout: Duration) -> Result<Inspected, Error> {
        let job = Job::Request(Request::Inspect(Box::new(inspect)));
        match self.handle.call(job, self.handle.deadline(Some(timeout))).await? {
            Reply::Inspected(inspected) => Ok(*inspected),
            _ => Err(wrong_reply()),
        }
    }

    /// The settings of the node that this client is connected to.
    pub async fn settings(&self) -> Result<Vec<Setting>, Error> {
        match self.admin(Admin::Settings).await? {
            Reply::Settings(settings) => Ok(settings),
            _ => Err(wrong_reply()),
        }
    }

    /// Sets a setting on every node. It outlasts restarts, and wins over what a node was started with.
    pub async fn set_setting(&self, name: &str, value: &str) -> Result<(), Error> {
        self.command(Command::Configure { name: name.to_owned(), value: Some(value.to_owned()) }).await
    }

    /// Undoes [`Client::set_setting`].
    pub async fn unset_setting(&self, name: &str) -> Result<(), Error> {
        self.command(Command::Configure { name: name.to_owned(), value: None }).await
    }

    /// What the node that this client is connected to says of itself. It answers without a quorum too.
    pub async fn status(&self) -> Result<NodeStatus, Error> {
        match self.admin(Admin::Status).await? {
            Reply::Status(status) => Ok(*status),
            _ => Err(wrong_reply()),
        }
    }

    /// What the leader has yet to remove from the database of a space that has been dropped.
    pub async fn postgres_leftovers(&self, name: &str) -> Result<Vec<Leftover>, Error> {
        let answer = self.ask_of_postgres(PostgresQuestion::Leftovers(name.to_owned()), Duration::ZERO).await?;
        if let PostgresAnswer::Leftovers(leftovers) = answer { Ok(leftovers) } else { Err(wrong_reply()) }
    }
}
