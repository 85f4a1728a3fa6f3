//! One connection to Redis and one to us, which are sent the same bytes.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use cluster_tests::resp::{Frame, RespClient};

use super::compare::Exchange;
use super::grammar::Command;

const COMMANDS_SHOWN: usize = 24;

pub struct Twins {
    /// That to Redis is first.
    clients: [RespClient; 2],
    history: Vec<String>,
    queued: Vec<Command>,
    pub compared: usize,
}

impl Twins {
    pub async fn connect([redis, ours]: [SocketAddr; 2], protocol: u8) -> Result<Self> {
        let clients = [RespClient::connect(redis).await?, RespClient::connect(ours).await?];
        let mut twins = Self { clients, history: Vec::new(), queued: Vec::new(), compared: 0 };
        twins.run(&[Command::of(&format!("HELLO {protocol}"))]).await?;
        Ok(twins)
    }

    /// Sends them as one pipeline, and fails at the first reply that differs.
    pub async fn run(&mut self, commands: &[Command]) -> Result<()> {
        let bytes: Vec<u8> = commands.iter().flat_map(Command::bytes).collect();
        for client in &mut self.clients {
            client.send(&bytes).await?;
        }
        let mut exchanges = Vec::new();
        for command in commands {
            let (theirs, ours) = (reply(&mut self.clients[0]).await?, reply(&mut self.clients[1]).await?);
            self.unpack(Exchange { command: command.clone(), theirs, ours }, &mut exchanges);
        }
        for (at, exchange @ Exchange { command, theirs, ours }) in exchanges.iter().enumerate() {
            let agrees = exchange.agrees(exchanges.get(at + 1));
            ensure!(agrees, "after {}\n  sent:  {command}\n  Redis: {theirs:?}\n  ours:  {ours:?}", self.latest());
            self.history.push(format!("{command}{}", if is_queued(theirs) { " (queued)" } else { "" }));
        }
        self.compared += exchanges.len();
        Ok(())
    }

    pub async fn quit(&mut self) -> Result<()> {
        self.run(&[Command::of("QUIT")]).await?;
        for client in &mut self.clients {
            ensure!(reply(client).await.is_err(), "a reply came after that to QUIT");
        }
        Ok(())
    }

    pub fn latest(&self) -> String {
        self.history[self.history.len().saturating_sub(COMMANDS_SHOWN)..].join("; ")
    }

    /// Gives each reply within that to `EXEC` to its own command.
    fn unpack(&mut self, exchange: Exchange, exchanges: &mut Vec<Exchange>) {
        match (&*exchange.command.name(), &exchange.theirs, &exchange.ours) {
            ("exec", Frame::List('*', theirs), Frame::List('*', ours)) if theirs.len() == ours.len() => {
                assert_eq!(theirs.len(), self.queued.len());
                let replies = self.queued.drain(..).zip(theirs.iter().cloned().zip(ours.iter().cloned()));
                return exchanges.extend(replies.map(|(command, (theirs, ours))| Exchange { command, theirs, ours }));
            }
            ("multi", Frame::Line('+', _), _) => self.queued.clear(),
            (_, theirs, _) if is_queued(theirs) => self.queued.push(exchange.command.clone()),
            _ => {}
        }
        exchanges.push(exchange);
    }
}

fn is_queued(reply: &Frame) -> bool {
    matches!(reply, Frame::Line('+', status) if status == "QUEUED")
}

/// Passes over invalidations, whose place among the replies is a matter of time.
async fn reply(client: &mut RespClient) -> Result<Frame> {
    loop {
        match client.receive().await? {
            Frame::List('>', items) if items.first() == Some(&Frame::Blob('$', b"invalidate".into())) => {}
            frame => return Ok(frame),
        }
    }
}
