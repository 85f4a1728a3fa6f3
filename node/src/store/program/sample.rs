//! Drawing items at random from a map that has no ranks.
//!
//! They are drawn evenly from a window of neighbours, which is the whole of a small collection. In a large one it
//! starts at a name that is found by choosing among the next bytes of names, one byte after another. So any item can be
//! drawn, at a cost that does not follow the size, but not each as likely as the others.

use std::hash::Hasher;

use bytes::Bytes;
use freshbound_protocol::data::Field;
use freshbound_protocol::range::{ByteRange, successor};
use siphasher::sip::SipHasher13;

use super::look::{Looker, Shelved};
use crate::store::draft::Stop;

const SMALLEST_WINDOW: usize = 512;

/// The bytes of a name that are chosen.
const DEEPEST_CHOICE: usize = 256;

/// Every replica and release must draw the same, which a library's generator does not promise.
struct Dice(SipHasher13);

impl Dice {
    fn below(&mut self, sides: usize) -> usize {
        self.0.write(&[0]);
        (self.0.finish() % sides as u64) as usize
    }
}

impl Looker<'_> {
    pub fn sample(&mut self, shelved: Shelved, count: usize, may_repeat: bool, seed: u64) -> Result<Vec<Field>, Stop> {
        let (mut dice, width) = (Dice(SipHasher13::new_with_keys(seed, 0)), count.max(SMALLEST_WINDOW));
        let start = if shelved.count > width as u64 { self.random_name(shelved, &mut dice)? } else { Bytes::new() };
        let mut names = Vec::new();
        for range in [ByteRange::starting_at(&start), ByteRange::between([], &start)] {
            let mut rows = self.rows.range(shelved.prefix, &range)?;
            while names.len() < width
                && let Some((name, row)) = rows.next().transpose()?
            {
                names.extend(self.item(shelved, name, row, None)?.map(|item| item.name));
            }
        }

        let (mut items, mut bytes) = (Vec::new(), 0);
        while items.len() < count && !names.is_empty() {
            let rank = dice.below(names.len());
            let name = if may_repeat { names[rank].clone() } else { names.swap_remove(rank) };
            let row = self.rows.get(&shelved.prefix.key(&name))?.unwrap_or_default();
            let Some(item) = self.item(shelved, name, row, None)? else { break };
            bytes += item.weight();
            self.budget.check_room(bytes)?;
            items.push(item);
        }
        Ok(items)
    }

    fn random_name(&mut self, shelved: Shelved, dice: &mut Dice) -> Result<Bytes, Stop> {
        let mut chosen = Bytes::new();
        while chosen.len() < DEEPEST_CHOICE {
            let (mut rest, mut choices) = (ByteRange::prefix(&chosen), Vec::new());
            while let Some((name, _)) = self.rows.range(shelved.prefix, &rest)?.next().transpose()? {
                self.budget.pass(1)?;
                let choice = name.slice(..name.len().min(chosen.len() + 1));
                let after = if choice == chosen { Some(successor(&choice)) } else { ByteRange::prefix(&choice).end };
                choices.push(choice);
                let Some(after) = after else { break };
                rest.start = after;
            }
            match choices.get(dice.below(choices.len().max(1))) {
                Some(choice) if *choice != chosen => chosen = choice.clone(),
                _ => break,
            }
        }
        Ok(chosen)
    }
}

#[cfg(test)]
mod tests {
    use super::{Dice, SipHasher13};

    #[test]
    fn the_dice_are_pinned() {
        let mut dice = Dice(SipHasher13::new_with_keys(7, 0));
        assert_eq!([1000; 4].map(|sides| dice.below(sides)), [935, 196, 893, 241]);
    }
}
