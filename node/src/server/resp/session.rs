//! What a client has chosen on its connection, and what is written to it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use freshbound_protocol::id::WriterId;

use super::Server;
use super::clients::Client;
use super::identity::Identity;
use super::outbox::Outbox;
use super::reply::{Protocol, Reply};
use super::tracking::{Mode, Notice, Tracking};
use super::transaction::{Queue, Watches};

/// The one channel that there is. It brings notices to a client that cannot be pushed any.
pub(super) const CHANNEL: &str = "__redis__:invalidate";

pub(super) struct Session<'a> {
    pub server: &'a Server,
    pub client: Arc<Client>,
    pub writer: WriterId,
    pub identity: Identity,
    pub outbox: Outbox,
    pub choices: Choices<'a>,
    pub is_quitting: bool,
}

/// All that `RESET` undoes.
#[derive(Default)]
pub(super) struct Choices<'a> {
    pub protocol: Protocol,
    pub database: usize,
    /// In place of the spaces' own.
    pub bound: Option<Duration>,
    pub queue: Option<Queue>,
    pub watches: Watches,
    pub tracking: Option<Tracking<'a>>,
    /// `CLIENT CACHING` has made an exception of the next command.
    pub is_excepted: bool,
    pub is_subscribed: bool,
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Server, addresses: (SocketAddr, SocketAddr), writer: WriterId, identity: Identity) -> Self {
        let (outbox, choices, is_quitting) = Default::default();
        Self { server, client: server.clients.add(addresses), writer, identity, outbox, choices, is_quitting }
    }

    pub fn write(&mut self, reply: Reply) {
        reply.write(self.choices.protocol, &mut self.outbox);
    }

    #[inline]
    pub fn write_value(&mut self, value: Option<&Bytes>) {
        match value {
            Some(value) => self.outbox.copy_bulk(value),
            None => self.write(Reply::Nil),
        }
    }

    /// Shows its choices to other connections.
    pub fn publish(&self) {
        let mut profile = self.client.profile.lock();
        (profile.database, profile.protocol) = (self.choices.database, self.choices.protocol);
        profile.user = self.identity.name().map(str::to_owned);
    }

    /// Whether the client may keep what the command that is being run reads.
    pub fn is_tracked(&self) -> bool {
        self.choices.tracking.as_ref().is_some_and(|tracking| match tracking.options.mode {
            Mode::Reads | Mode::Broadcast => true,
            Mode::OptIn => self.choices.is_excepted,
            Mode::OptOut => !self.choices.is_excepted,
        })
    }

    /// Lets its tracking work, and sends the notices that come of that where they are to go.
    pub fn track(&mut self, work: impl FnOnce(&mut Tracking<'a>) -> Vec<Notice>) {
        let Some(tracking) = &mut self.choices.tracking else { return };
        let notices = work(tracking);
        match tracking.options.redirect.filter(|&id| id != self.client.id && !notices.is_empty()) {
            None => self.show(notices),
            Some(id) if let Some(client) = self.server.clients.find(id) => {
                notices.into_iter().for_each(|it| client.post(it))
            }
            Some(id) if self.choices.protocol == Protocol::Three => {
                self.write(Reply::Push(vec!["tracking-redir-broken".into(), id.into()]));
            }
            Some(_) => {}
        }
    }

    /// Writes notices to this connection, if it has a way to take them.
    pub fn show(&mut self, notices: Vec<Notice>) {
        for notice in notices {
            let keys = if let Notice::Keys(keys) = notice { Reply::array(keys) } else { Reply::Nil };
            match self.choices.protocol {
                Protocol::Three => self.write(Reply::Push(vec!["invalidate".into(), keys])),
                Protocol::Two if self.choices.is_subscribed => {
                    self.write(Reply::Push(vec!["message".into(), CHANNEL.into(), keys]))
                }
                Protocol::Two => {}
            }
        }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.server.clients.remove(self.client.id);
    }
}
