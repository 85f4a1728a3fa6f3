//! Which transactions a connection can see.

use serde::Deserialize;

use super::Error;

/// As `pg_current_snapshot()` gives it.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Snapshot {
    first_unfinished: u32,
    running: Vec<u32>,
}

impl Snapshot {
    /// Of a transaction that has committed. The stream gives only the low half of its id, which wraps around.
    pub fn sees(&self, xid: u32) -> bool {
        xid.wrapping_sub(self.first_unfinished).cast_signed() < 0 && !self.running.contains(&xid)
    }
}

impl TryFrom<String> for Snapshot {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        let ids = text.split([':', ',']).filter(|id| !id.is_empty()).map(|id| id.parse::<u64>().map(|id| id as u32));
        match &ids.collect::<Result<Vec<_>, _>>().map_err(|_| Error::unexpected())?[..] {
            [_, first_unfinished, running @ ..] => {
                Ok(Self { first_unfinished: *first_unfinished, running: running.to_vec() })
            }
            _ => Err(Error::unexpected()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Snapshot;

    #[test]
    fn a_snapshot_sees_what_had_finished_across_a_wraparound() {
        let snapshot = Snapshot::try_from("4294967290:4294967302:4294967290,4294967300".to_owned()).unwrap();
        let seen = [4294967289, 4294967290, 4294967295, 3, 4, 5, 6, 7].map(|xid| snapshot.sees(xid));
        assert_eq!(seen, [true, false, true, true, false, true, false, false]);
        assert!(Snapshot::try_from("7:7:".to_owned()).unwrap().sees(6));
    }
}
