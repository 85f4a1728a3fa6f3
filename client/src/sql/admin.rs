//! Making PostgreSQL spaces, and seeing how they are doing.

use std::time::Duration;

use freshbound_protocol::message::{
    Command, Database, PostgresAnswer, PostgresCommand, PostgresQuestion, PostgresStatus, Reply, Request, SpaceOptions,
};
use tokio::time::Instant;

use crate::client::Client;
use crate::driver::Job;
use crate::error::{Error, wrong_reply};
use crate::recording;

impl Client {
    /// Makes a space in front of a PostgreSQL database, or says what has to be changed there first.
    ///
    /// The leader then sets up the change stream, which waits for the transactions that are running. This waits for it
    /// for up to the client's time limit, and the status says how far it has got. Until then nothing is cached.
    pub async fn create_postgres_space(
        &self,
        name: &str,
        database: Database,
        options: SpaceOptions,
    ) -> Result<PostgresStatus, Error> {
        let create = PostgresCommand::CreateSpace { space: name.to_owned(), options, database: database.clone() };
        self.point_at(name, database, create).await
    }

    /// Gives a PostgreSQL space other URLs, such as for a new password. That clears it, and renews its connections.
    pub async fn reconnect_postgres_space(&self, name: &str, database: Database) -> Result<PostgresStatus, Error> {
        self.point_at(name, database.clone(), PostgresCommand::Reconnect { space: name.to_owned(), database }).await
    }

    /// The age of a space's change stream, the lag of its slot, and what could be better.
    pub async fn postgres_status(&self, name: &str) -> Result<PostgresStatus, Error> {
        self.await_stream(name, Duration::ZERO).await
    }

    async fn point_at(
        &self,
        name: &str,
        database: Database,
        command: PostgresCommand,
    ) -> Result<PostgresStatus, Error> {
        self.ask_of_postgres(PostgresQuestion::Check { space: name.to_owned(), database }, Duration::ZERO).await?;
        self.command(Command::Postgres(Box::new(command))).await?;
        self.await_stream(name, self.handle.deadline(None) - Instant::now()).await
    }

    async fn await_stream(&self, name: &str, patience: Duration) -> Result<PostgresStatus, Error> {
        let question = PostgresQuestion::Status { space: name.to_owned(), patience };
        let answer = self.ask_of_postgres(question, patience).await?;
        if let PostgresAnswer::Status(status) = answer { Ok(*status) } else { Err(wrong_reply()) }
    }

    pub(crate) async fn ask_of_postgres(
        &self,
        question: PostgresQuestion,
        further: Duration,
    ) -> Result<PostgresAnswer, Error> {
        recording::spoil();
        let (request, deadline) = (Request::Postgres(Box::new(question)), self.handle.deadline(None) + further);
        let reply = self.handle.call(Job::Request(request), deadline).await?;
        if let Reply::Postgres(answer) = reply { Ok(answer) } else { Err(wrong_reply()) }
    }
}
