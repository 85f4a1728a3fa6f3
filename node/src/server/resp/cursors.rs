//! The cursors of `SCAN` and `HSCAN`. Clients take one for a number, which cannot hold the name at which a listing goes
//! on. So the node keeps the latest names, for all connections, as a client may use any of its pool.

use bytes::Bytes;
use hashlink::LinkedHashMap;
use parking_lot::Mutex;

const CURSOR_OVERHEAD: usize = 96;

/// Languages whose only number is a float keep these exactly.
const NUMBERS: std::ops::Range<u64> = 1 << 32..1 << 53;

pub(super) struct Cursors(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// Each with its database. In another, it would tell of a name to a client that may not read it.
    names: LinkedHashMap<u64, (usize, Bytes)>,
    bytes: usize,
    most_bytes: usize,
}

impl Cursors {
    pub fn new(most_bytes: usize) -> Self {
        Self(Mutex::new(Table { most_bytes, ..Table::default() }))
    }

    /// It is drawn at random, so that another node or a later run does not take it for one of its own.
    pub fn open(&self, database: usize, name: &[u8]) -> u64 {
        let table = &mut *self.0.lock();
        let cursor = std::iter::repeat_with(|| fastrand::u64(NUMBERS)).find(|drawn| !table.names.contains_key(drawn));
        let cursor = cursor.expect("the draws never end");
        table.names.insert(cursor, (database, Bytes::copy_from_slice(name)));
        table.bytes += CURSOR_OVERHEAD + name.len();
        while table.bytes > table.most_bytes
            && let Some((_, (_, oldest))) = table.names.pop_front()
        {
            table.bytes -= CURSOR_OVERHEAD + oldest.len();
        }
        cursor
    }

    /// A cursor can be used again, as a client may retry.
    pub fn name(&self, database: usize, cursor: u64) -> Option<Bytes> {
        if cursor == 0 {
            return Some(Bytes::new());
        }
        self.0.lock().names.get(&cursor).filter(|(own, _)| *own == database).map(|(_, name)| name.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::Cursors;

    const MOST_BYTES: usize = 1 << 20;

    #[test]
    fn the_oldest_cursors_give_way() {
        let cursors = Cursors::new(MOST_BYTES);
        let [first, second] = [b"a", b"b"].map(|name| cursors.open(1, &name.repeat(MOST_BYTES / 2)));
        assert_eq!(cursors.name(1, first), None);
        assert_eq!(cursors.name(2, second), None);
        assert_eq!(cursors.name(1, second).unwrap()[0], b'b');
    }
}
