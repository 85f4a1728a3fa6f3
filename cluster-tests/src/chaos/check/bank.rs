//! Transfers neither make nor lose money, and each is applied as often as its client was told.

use std::collections::{BTreeMap, BTreeSet};

use super::ledger::Group;
use super::{Finding, Ledger};
use crate::chaos::history::{Deed, Edit, Operation, Outcome, Transaction};
use crate::chaos::workload::bank::{ACCOUNT, OPENING_BALANCE, RECEIPT, SPACE};
use crate::chaos::workload::redis;

/// An amount for each space and key.
type Amounts<'a> = BTreeMap<(&'a str, &'a str), i64>;

pub fn check_balances(ledger: &Ledger<'_>, finding: &mut Finding) {
    for operation in banks(ledger).flat_map(|group| &group.operations).copied() {
        let Some(transaction) = operation.committed() else { continue };
        finding.checked += 1;
        let Some(balances) = balances(transaction) else {
            finding.violate("an account holds something that is no number".to_owned(), [operation]);
            continue;
        };
        // One that writes nothing has read every account.
        let surplus: i64 = balances.values().map(|balance| balance - OPENING_BALANCE).sum();
        if transaction.is_read_only() && surplus != 0 {
            finding.violate(format!("the accounts' total is off by {surplus}"), [operation]);
        } else if let Some(((space, key), balance)) = balances.iter().find(|(_, balance)| **balance < 0) {
            finding.violate(format!("{space}/{key} has a balance of {balance}"), [operation]);
        }
    }
}

/// This holds whether or not the transaction commits, and whatever its cache has evicted.
pub fn check_repeats(ledger: &Ledger<'_>, finding: &mut Finding) {
    for operation in banks(ledger).flat_map(|group| &group.operations).copied() {
        let mut seen = BTreeMap::new();
        for step in operation.transaction().into_iter().flat_map(|transaction| &transaction.steps) {
            let Deed::Got { key, value, .. } = &step.deed else { continue };
            let Some(earlier) = seen.insert((&step.space, key), value) else { continue };
            finding.checked += 1;
            if earlier != value {
                finding.violate(format!("{key} changed between two reads of one transaction"), [operation]);
            }
        }
    }
}

pub fn check_transfers(ledger: &Ledger<'_>, finding: &mut Finding) {
    for group in banks(ledger).filter(|group| !group.name.ends_with(redis::DEALT)) {
        // That there is an audit, and that the others agree with it, is for the check of convergence.
        let mut audits = group.operations.iter().filter(|operation| operation.is_audit);
        if let Some((audit, books)) = audits.find_map(|&operation| Some((operation, operation.committed()?))) {
            check_books(group, audit, books, finding);
        }
    }
}

fn banks<'l, 'a>(ledger: &'l Ledger<'a>) -> impl Iterator<Item = &'l Group<'a>> {
    ledger.groups_in(SPACE).chain(ledger.groups_in(redis::SPACE))
}

fn check_books(group: &Group<'_>, audit: &Operation, books: &Transaction, finding: &mut Finding) {
    let mut receipts: BTreeMap<_, _> = books.values_read().filter(|((_, key), _)| key.contains(RECEIPT)).collect();
    let mut expected = Amounts::new();
    for &operation in &group.operations {
        let Some(transfer) = operation.transaction() else { continue };
        let Some((space, key, _)) = transfer.writes().find(|(_, key, _)| key.contains(RECEIPT)) else { continue };
        finding.checked += 1;
        let times = receipts.remove(&(space, key));
        match (&operation.outcome, times) {
            (Outcome::Committed, None) => finding.violate("an acknowledged transfer is gone".to_owned(), [operation]),
            (_, None) | (Outcome::Committed | Outcome::Unknown, Some("1")) => {}
            (_, Some("1")) => {
                finding.violate("a transfer was applied, though reported not to be".to_owned(), [operation])
            }
            (_, Some(times)) => finding.violate(format!("a transfer was applied {times} times"), [operation]),
        }
        for (account, change) in changes(transfer).into_iter().filter(|_| times.is_some()) {
            *expected.entry(account).or_insert(OPENING_BALANCE) += change;
        }
    }
    if let Some((_, key)) = receipts.keys().next() {
        finding.violate(format!("no transfer wrote {key}"), [audit]);
    }
    let found = balances(books).unwrap_or_default();
    for account @ (space, key) in expected.keys().chain(found.keys()).collect::<BTreeSet<_>>() {
        let [expected, found] = [&expected, &found].map(|amounts| *amounts.get(account).unwrap_or(&OPENING_BALANCE));
        if expected != found {
            let claim =
                format!("{space}/{key} ends at {found}, and the transfers with receipts leave it at {expected}");
            return finding.violate(claim, [audit]);
        }
    }
}

/// Of the accounts that it read and that exist. `None` if one is no number.
fn balances(transaction: &Transaction) -> Option<Amounts<'_>> {
    let accounts = transaction.values_read().filter(|((_, key), _)| key.contains(ACCOUNT));
    accounts.map(|(account, value)| Some((account, value.parse().ok()?))).collect()
}

/// By how much a transfer meant to change each account.
fn changes(transfer: &Transaction) -> Amounts<'_> {
    let before = balances(transfer).unwrap_or_default();
    let change = |account, edit: &Edit| match edit {
        Edit::Add(amount) => Some(*amount),
        Edit::Put(after) => Some(after.parse::<i64>().ok()? - before.get(&account).unwrap_or(&OPENING_BALANCE)),
        Edit::SetFields(_) | Edit::Delete => None,
    };
    let writes = transfer.writes().filter(|(_, key, _)| key.contains(ACCOUNT));
    writes.filter_map(|(space, key, edit)| Some(((space, key), change((space, key), edit)?))).collect()
}
