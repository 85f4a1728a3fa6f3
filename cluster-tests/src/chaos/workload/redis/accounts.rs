//! The bank in Redis's terms: transfers under `WATCH`, and `MSET` and `MGET` of every account at once.

use std::time::Duration;

use super::{DATABASE_SPACE, DEALT, SPACE, TIER, any_bound, in_transaction, items, unexpected, value};
use crate::chaos::history::{Call, Deed, Edit, Outcome, Step, Transaction};
use crate::chaos::session::{Exchange, Request};
use crate::chaos::workload::bank::{OPENING_BALANCE, RECEIPT, account, balance};
use crate::resp::Frame;

const ACCOUNTS: u8 = 5;

pub(super) async fn transfer(exchange: &mut Exchange<'_>) {
    let (group, start) = (exchange.session.group_to_write(), exchange.session.stopwatch.now());
    let mut keys = accounts(&group);
    exchange.session.random.shuffle(&mut keys);
    keys.truncate(2);
    // The EXEC is sent even if the WATCH failed, as a client that pipelines would send it.
    let reads = ["WATCH", "MGET"].map(|name| Request::plain(format!("{name} {}", keys.join(" "))));
    let held = match last_reply(exchange, &reads).await.and_then(|reply| values(reply, keys.len())) {
        Ok(held) => held,
        Err(failure) => {
            exchange.send(&[Request::plain("UNWATCH")]).await;
            return record(exchange, &group, start, Vec::new(), failure);
        }
    };

    let session = &mut *exchange.session;
    let amount = session.random.i64(1..=OPENING_BALANCE).min(balance(&held[0]).max(0));
    let mut edits = Vec::new();
    for ((key, held), change) in keys.iter().zip(&held).zip([-amount, amount]) {
        let adds = held.is_some() && session.random.bool();
        edits.push((
            key.clone(),
            if adds { Edit::Add(change) } else { Edit::Put((balance(held) + change).to_string()) },
        ));
    }
    edits.push((format!("{group}{RECEIPT}{}", session.unique_value()), Edit::Add(1)));
    let request = |(key, edit): &(String, Edit)| match edit {
        Edit::Add(amount) => Request::write(format!("INCRBY {key} {amount}")),
        Edit::Put(value) => Request::write(format!("SET {key} {value}")),
        Edit::SetFields(_) | Edit::Delete => unreachable!("a transfer only puts and adds"),
    };
    let outcome = match last_reply(exchange, &in_transaction(edits.iter().map(request).collect())).await {
        Ok(Frame::Line('*', _)) => Outcome::Aborted,
        Ok(Frame::List('*', replies)) if !replies.iter().any(|it| matches!(it, Frame::Line('-', _))) => {
            Outcome::Committed
        }
        Ok(other) => unexpected(&other),
        Err(failure) => failure,
    };
    let writes = edits.into_iter().map(|(key, edit)| Deed::Wrote { key, edit });
    record(exchange, &group, start, got(keys, held).chain(writes).collect(), outcome);
}

/// Every deal has the same total, which a mix of two would hardly have.
pub(super) async fn deal(exchange: &mut Exchange<'_>) {
    let session = &mut *exchange.session;
    let (group, start) = (session.group_to_write() + DEALT, session.stopwatch.now());
    let gifts: Vec<i64> = (0..ACCOUNTS).map(|_| session.random.i64(0..=OPENING_BALANCE)).collect();
    let shares = gifts.iter().zip(gifts.iter().cycle().skip(1)).map(|(given, taken)| OPENING_BALANCE - given + taken);
    let shares: Vec<_> = accounts(&group).into_iter().zip(shares).collect();
    let line = shares.iter().fold("MSET".to_owned(), |line, (key, share)| format!("{line} {key} {share}"));
    let outcome = match last_reply(exchange, &[Request::write(line)]).await {
        Ok(Frame::Line('+', _)) => Outcome::Committed,
        Ok(other) => unexpected(&other),
        Err(failure) => failure,
    };
    let writes = shares.into_iter().map(|(key, share)| Deed::Wrote { key, edit: Edit::Put(share.to_string()) });
    record(exchange, &group, start, writes.collect(), outcome);
}

/// By `MGET`, or by a transaction of `GET`s. Whatever the bound, the balances have to be of one moment.
pub(super) async fn read_all(exchange: &mut Exchange<'_>) {
    let session = &mut *exchange.session;
    let group = session.group_to_read() + if session.one_in(3) { DEALT } else { "" };
    let (keys, start) = (accounts(&group), session.stopwatch.now());
    let mut requests = vec![any_bound(session).1];
    if session.random.bool() {
        requests.push(Request::plain(format!("MGET {}", keys.join(" "))));
    } else {
        requests.extend(in_transaction(keys.iter().map(|key| Request::plain(format!("GET {key}"))).collect()));
    }
    match last_reply(exchange, &requests).await.and_then(|reply| values(reply, keys.len())) {
        Ok(held) => record(exchange, &group, start, got(keys, held).collect(), Outcome::Committed),
        Err(failure) => record(exchange, &group, start, Vec::new(), failure),
    }
}

/// An error that no fault explains is reported wherever in the pipeline it came.
async fn last_reply(exchange: &mut Exchange<'_>, requests: &[Request]) -> Result<Frame, Outcome> {
    let replies = exchange.send(requests).await.into_iter().map(|(reply, _)| reply);
    let keep = |kept, next| if matches!(kept, Err(Outcome::Unexpected(_))) { kept } else { next };
    replies.reduce(keep).expect("a request was sent")
}

fn accounts(group: &str) -> Vec<String> {
    (0..ACCOUNTS).map(|number| account(group, number)).collect()
}

fn values(reply: Frame, count: usize) -> Result<Vec<Option<String>>, Outcome> {
    items(reply, count)?.into_iter().map(value).collect()
}

fn got(keys: Vec<String>, values: Vec<Option<String>>) -> impl Iterator<Item = Deed> {
    keys.into_iter().zip(values).map(|(key, value)| Deed::Got { key, value, tier: TIER.to_owned() })
}

fn record(exchange: &Exchange<'_>, group: &str, start: Duration, deeds: Vec<Deed>, outcome: Outcome) {
    let steps = deeds.into_iter().map(|deed| Step { space: DATABASE_SPACE.to_owned(), deed }).collect();
    let call = Call::Transaction(Transaction { cache_size: None, steps });
    exchange.record(SPACE, group, start, exchange.session.stopwatch.now(), call, outcome);
}
