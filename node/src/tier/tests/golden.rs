//! The bytes on disk. If this fails, the format has changed: raise its number.

use freshbound_protocol::feed::Target;

use super::Held::{Not, Unverified, Verified};
use super::{Disk, KIB, OTHER_SPACE, ROOMY, Rig, SPACE, at, block, bytes_of, change, computed, key, own, written};
use crate::hex;
use crate::tier::medium::{FileName, Medium};
use crate::tier::{Name, record};

const JOURNAL: &str = "\
    00000060faa89087658fa124000107fb2c0101000000000004fd71418b537f06e96500010100000210fc3e084b4cfda69e18201e85140900\
    010100120210fcdb953f55fd869ee20f8d5d1a4b00020100240210fc23072ff7fd33a8dcb840dd9db202010036020afcb63b0a5a\
    00000052fc22a4f6a32229eafd24a18f658790a8fa0107fb900101000101020001fda69e18201e85140902fd1423f60ccb13472701010100\
    01016301026300010042020afc4d9a7dc4fd2d1f2ea00cf739ce000101004e020afc7a66dcd8";
const DATA: &str = "\
    4b65000000000000000001646f75627465644b650000000000000000016368616e6765644b65000000000000000002636c6561726564426c\
    02000000000000000062436f010000000000000000634b650000000000000000016b";

fn names() -> [Name; 6] {
    [key("doubted"), key("changed"), Name::Key(OTHER_SPACE, own("cleared")), block("b"), computed("c"), key("k")]
}

#[test]
fn the_files_are_written_as_they_always_were() {
    let (disk, names) = (Disk::new(ROOMY), names());
    let mut rig = Rig::on(&disk, at(300));
    rig.fill(&names[..4], 2);
    rig.apply([written("changed"), change(OTHER_SPACE, Target::Cleared), change(SPACE, Target::Results)]);
    rig.reset(at(400));
    rig.fill(&names[4..], 2);
    let files: Vec<_> = disk.state().files.iter().map(|(name, file)| (name.to_string(), hex(&file.bytes))).collect();
    let format = hex(b"freshbound disk tier format 1\n");
    let expected = [("FORMAT", &*format), ("0000000000000001.data", DATA), ("0000000000000001.journal", JOURNAL)];
    assert_eq!(files, expected.map(|(name, bytes)| (name.to_owned(), bytes.to_owned())));
}

#[test]
fn files_of_the_first_format_are_read() {
    let disk = Disk::new(ROOMY);
    for (file, text) in [(FileName::Journal(1), JOURNAL), (FileName::Data(1), DATA)] {
        let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
        disk.write(file, 0, &[&(0..text.len()).step_by(2).map(byte).collect::<Vec<_>>()]).unwrap();
    }
    let rig = Rig::on(&disk, at(400));
    assert_eq!(rig.all_held(&names()), [Unverified, Not, Not, Verified, Verified, Verified]);
    rig.apply([written("c"), written("k")]);
    assert_eq!(rig.count(&names()), 2);
}

#[test]
fn a_large_file_ends_with_its_name_and_a_checksum_for_each_chunk() {
    let (tail, extent) = record::tail(&block("b"), &bytes_of(&block("b"), 65 * KIB), 0xabc);
    assert_eq!(
        (&*hex(&tail), &*hex(&freshbound_protocol::codec::encode(&extent))),
        ("0200000000000000006213130d5d71a0d254d30dbd35", "01fbbc0afc000401000afc9fa0725c")
    );
    assert_eq!(FileName::Large(0xabc).to_string(), "0000000000000abc.large");
}
