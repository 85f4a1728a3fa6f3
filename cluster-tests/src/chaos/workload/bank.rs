//! Transfers between accounts in two spaces. Each leaves a receipt, so the end shows how often it was applied.

use std::time::Duration;

use freshbound_client::Error;
use futures_util::future::BoxFuture;

use super::{TRANSACTION_TASKS, Task, Workload};
use crate::chaos::history::{Edit, Shape, Source};
use crate::chaos::session::{Attempt, Session};

pub const SPACE: &str = "bank";
pub const SPACES: [&str; 2] = [SPACE, "bank-savings"];

/// What an account holds until it is first written.
pub const OPENING_BALANCE: i64 = 100;

/// What follows the group in a key. A receipt is a counter, to which its transfer adds one.
pub const ACCOUNT: &str = "/account";
pub const RECEIPT: &str = "/receipt-";

const ACCOUNTS_PER_SPACE: u8 = 3;

pub struct Bank;

impl Workload for Bank {
    fn name(&self) -> &'static str {
        SPACE
    }

    fn spaces(&self) -> Vec<&'static str> {
        SPACES.into()
    }

    fn bound(&self) -> Duration {
        Duration::from_millis(500)
    }

    fn tasks(&self) -> &'static [Task] {
        TRANSACTION_TASKS
    }

    fn write<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async { session.transact(&session.group_to_write(), |attempt| Box::pin(transfer(attempt))).await })
    }

    fn read<'a>(&self, session: &'a mut Session) -> BoxFuture<'a, ()> {
        Box::pin(async {
            let group = session.group_to_read();
            session.transact(&group, |attempt| Box::pin(read_every_account(attempt))).await;
        })
    }

    fn audit<'a>(&self, session: &'a mut Session, group: &'a str) -> BoxFuture<'a, ()> {
        Box::pin(session.audit_transaction(group, |attempt| Box::pin(read_the_books(attempt))))
    }
}

async fn transfer(mut attempt: Attempt<'_>) -> Result<(), Error> {
    let (mut spaces, group) = (SPACES, attempt.group);
    attempt.random.shuffle(&mut spaces);
    let [from, to] = spaces.map(|space| (space, account(group, attempt.random.u8(..ACCOUNTS_PER_SPACE))));
    let held_by_payer = attempt.get(from.0, &from.1).await?;
    let held_by_payee = attempt.get(to.0, &to.1).await?;
    // A cache of one record has evicted the payer by now. Either way the commit has to validate it.
    if attempt.random.bool() {
        attempt.get(from.0, &from.1).await?;
    }
    // Accounts are often emptied, so a payer's balance that went unvalidated is soon overdrawn.
    let amount = attempt.random.i64(1..=OPENING_BALANCE).min(balance(&held_by_payer).max(0));
    for ((space, key), held, change) in [(from, held_by_payer, -amount), (to, held_by_payee, amount)] {
        let adds = held.is_some() && attempt.random.bool();
        let edit = if adds { Edit::Add(change) } else { Edit::Put((balance(&held) + change).to_string()) };
        attempt.write(space, &key, edit).await?;
    }
    let receipt = format!("{group}{RECEIPT}{}", attempt.unique_value());
    attempt.write(SPACE, &receipt, Edit::Add(1)).await
}

/// By ranges, or by keys and then the first key again, which a tiny cache has evicted by then.
async fn read_every_account(mut attempt: Attempt<'_>) -> Result<(), Error> {
    let group = attempt.group;
    if attempt.random.u8(..3) == 0 {
        return read_ranges(attempt, format!("{group}{ACCOUNT}")).await;
    }
    for space in SPACES {
        for number in 0..ACCOUNTS_PER_SPACE {
            attempt.get(space, &account(group, number)).await?;
        }
    }
    attempt.get(SPACE, &account(group, 0)).await.map(drop)
}

/// The accounts and the receipts.
async fn read_the_books(attempt: Attempt<'_>) -> Result<(), Error> {
    let prefix = format!("{}/", attempt.group);
    read_ranges(attempt, prefix).await
}

async fn read_ranges(mut attempt: Attempt<'_>, prefix: String) -> Result<(), Error> {
    for space in SPACES {
        attempt.query(space, Source::Range(prefix.clone()).shaped(Shape::Whole)).await?;
    }
    Ok(())
}

pub(super) fn account(group: &str, number: u8) -> String {
    format!("{group}{ACCOUNT}{number}")
}

/// The checker reports a value that is no number.
pub(super) fn balance(held: &Option<String>) -> i64 {
    held.as_ref().map_or(OPENING_BALANCE, |value| value.parse().unwrap_or_default())
}
