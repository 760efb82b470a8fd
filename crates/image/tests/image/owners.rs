//! Owners, setuid bits and file capabilities, in root's store and in an ordinary user's.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use pinfold_image::{CommitRequest, Image, OverlayMarks};
use proptest::prelude::*;
use tar::EntryType::{self, Directory, Fifo, Regular, Symlink};

use crate::kit::overlay::view;
use crate::kit::session::{snapshot_of, tree};
use crate::kit::{ID_BASE, Layer, TestImage, TestStore, shell};

const CAPABILITY: &str = "SCHILY.xattr.security.capability";
/// `cap_net_raw=ep`, which the root of a `dev` sandbox lacks.
const NET_RAW: &str = "\x01\0\0\x02\0\x20\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

fn owned(layer: Layer, kind: EntryType, path: &str, mode: u32, (uid, gid): (u64, u64)) -> Layer {
    layer.raw(kind, path, b"", |header| {
        header.set_mode(if kind == Symlink { 0o777 } else { mode });
        header.set_uid(uid);
        header.set_gid(gid);
        header.set_link_name("nowhere").unwrap();
    })
}

fn unusual_layer() -> Layer {
    let layer = Layer::of("plain=1 bin/")
        .entry(Regular, "bin/su", 0o4755, (0, 0), b"su")
        .entry(Regular, "bin/chage", 0o2755, (0, 42), b"chage")
        .pax(&[(CAPABILITY, NET_RAW)])
        .entry(Regular, "bin/ping", 0o755, (0, 0), b"ping")
        .entry(Directory, "data/", 0o2500, (70, 71), b"")
        .entry(Regular, "data/closed", 0, (70, 71), b"secret")
        .and("data/again=>data/closed");
    owned(owned(layer, Symlink, "data/link", 0, (5, 6)), Fifo, "data/pipe", 0o220, (7, 8))
}

/// The mode, owner and capabilities of each entry of a saved image, as umoci unpacks it.
fn unpacked_by_umoci(fixture: &TestStore, image: &Image) -> String {
    fixture.save(&image.digest.to_string());
    let line = "mkdir layout; tar -xf saved.tar -C layout; umoci unpack --image layout:latest b >&2
        cd b/rootfs; find . -mindepth 1 -printf '%P %m %U:%G\n' | LC_ALL=C sort; /usr/sbin/getcap -r .";
    String::from_utf8(shell(fixture.dir.path(), line)).unwrap()
}

#[test]
fn either_store_saves_true_owners_modes_and_capabilities() {
    for fixture in [TestStore::new(), TestStore::of_ordinary_user()] {
        let upper = Layer::of("data/new ping=>bin/ping link=>data/link");
        let image = fixture.unpack(&[unusual_layer(), upper]).unwrap();
        let listed = unpacked_by_umoci(&fixture, &image);
        let (entries, capabilities) = listed.split_once("./").unwrap();
        assert_eq!(
            entries,
            "bin 755 0:0\nbin/chage 2755 0:42\nbin/ping 755 0:0\nbin/su 4755 0:0\n\
             data 2500 70:71\ndata/again 0 70:71\ndata/closed 0 70:71\ndata/link 777 5:6\n\
             data/new 644 0:0\ndata/pipe 220 7:8\nlink 777 5:6\nping 755 0:0\nplain 644 0:0\n"
        );
        assert_eq!(capabilities.matches("ping cap_net_raw=ep\n").count(), 2, "{capabilities}");
    }
}

#[test]
fn capabilities_hold_only_for_a_sandboxs_root() {
    let fixture = TestStore::new();
    let image = fixture.unpack(&[unusual_layer()]).unwrap();
    let stored = shell(&image.layers[0], "/usr/sbin/getcap -n bin/ping");
    let expected = format!("bin/ping cap_net_raw=p [rootid={ID_BASE}]\n");
    assert_eq!(String::from_utf8(stored).unwrap(), expected);
}

#[test]
fn a_companion_holds_only_what_differs_and_counts_in_the_size() {
    let fixture = TestStore::of_ordinary_user();
    let image = fixture.unpack(&[unusual_layer(), Layer::of("other")]).unwrap();
    let size = || fixture.store.list().unwrap()[0].size_bytes;
    let size_before = size();
    let stack = || fixture.store.layers_with_companions(&image, "ids").unwrap();
    let stacks = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(stack)).map(|thread| thread.join().unwrap())
    });
    assert!(stacks.iter().all(|layers| layers.len() == 3 && *layers == stacks[0]));

    let companion = &stacks[0][1];
    let names = shell(companion, "find . -mindepth 1 -printf '%P\n' | LC_ALL=C sort | xargs");
    let expected = "bin bin/chage bin/ping data data/again data/closed data/link data/pipe\n";
    assert_eq!(String::from_utf8(names).unwrap(), expected);
    assert_eq!(fs::metadata(companion.join("data/again")).unwrap().nlink(), 2);
    assert!(size() > size_before);
    drop(image);
    fixture.store.prune().unwrap();
    fixture.assert_empty();
}

#[test]
fn a_snapshot_with_one_owner_keeps_the_owners_of_the_bases_entries() {
    let fixture = TestStore::of_ordinary_user();
    let base = fixture.unpack(&[unusual_layer()]).unwrap();
    let lower = base.layers[0].display();
    let folder = fixture.folder(&format!(
        "mkdir bin data; cp -p {lower}/bin/ping bin; cp -p {lower}/data/closed data; chmod 2700 data
        echo 2 >plain; chmod 4755 plain; touch data/new; chmod 644 data/new; chmod 755 bin"
    ));
    let request =
        CommitRequest { owner: (9, 9), marks: OverlayMarks::User, ..snapshot_of(Some(&base)) };
    let listed = unpacked_by_umoci(&fixture, &fixture.commit(&folder, request).unwrap());
    for line in [
        "bin 755 0:0",
        "data 2500 70:71",
        "data/closed 0 70:71",
        "data/new 644 9:9",
        "plain 4755 9:9",
        "./bin/ping cap_net_raw=ep",
    ] {
        assert!(listed.lines().any(|listed| listed == line), "{line} in {listed}");
    }
}

type Entry = (usize, String, u32, (u64, u64));

fn entry() -> impl Strategy<Value = Entry> {
    let id = || prop_oneof![2 => Just(0u64), 1 => 1..3u64];
    (0..6usize, "[ab](/[ab])?", prop_oneof![Just(0o755), 0..0o10000u32], (id(), id()))
}

fn write(layer: Layer, (kind, path, mode, owner): &Entry) -> Layer {
    // Only folders get names that lead to other entries, so that no image is refused.
    let leaf = format!("{path}/leaf");
    match kind {
        0 | 1 => owned(layer, Directory, path, *mode, *owner),
        2 => owned(layer, Regular, &leaf, *mode, *owner).and(&format!("hard=>{leaf}")),
        3 => owned(layer, Symlink, &leaf, 0, *owner).and(&format!("hard=>{leaf}")),
        4 => owned(layer, Fifo, &leaf, *mode & 0o777, *owner),
        _ => layer.and(&format!("{path}/.wh..wh..opq")),
    }
}

proptest! {
    #![proptest_config(pinfold_testing::seeded(25))]

    #[test]
    fn an_ordinary_users_store_shows_and_saves_what_roots_does(
        layers in prop::collection::vec(prop::collection::vec(entry(), 0..8), 1..4),
    ) {
        let layers = layers.iter().map(|entries| entries.iter().fold(Layer::default(), write));
        let test_image = TestImage::of(&layers.collect::<Vec<_>>());
        let [roots, users] = [TestStore::new(), TestStore::of_ordinary_user()];
        let [expected, image] = [&roots, &users].map(|fixture| fixture.load(&test_image).unwrap());

        let facts = |layers: &[_], base: u32| -> BTreeMap<_, _> {
            let entries = view(layers).into_iter();
            entries.map(|(path, s)| (path, (s.mode, s.owner.0 - base, s.owner.1 - base, s.mtime))).collect()
        };
        let stacked = users.store.layers_with_companions(&image, "ids").unwrap();
        prop_assert_eq!(facts(&stacked, 0), facts(&expected.layers, ID_BASE));

        let saved = roots.path("saved.tar");
        users.store.save(&image.digest.to_string(), None, &mut File::create(&saved).unwrap()).unwrap();
        let loaded = roots.get(&format!("oci-archive:{}", saved.display())).unwrap();
        prop_assert_eq!(tree(&loaded), tree(&expected));
    }
}
