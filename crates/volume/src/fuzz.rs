//! Only a holder of the key can write a manifest, but a faulty one must not crash its readers.

use rustix::fs::FileType;

use crate::mount::{OpenTree, TreeSource};
use crate::node::{Body, CHUNK_BYTES, Entries, Node, encode};
use crate::packer::BlobClass;
use crate::tree::{ROOT, Tree};

/// Reads and changes all that is below a folder, and gives how many names it met.
fn visit(tree: &mut Tree, folder: u64) -> usize {
    let mut entries = Vec::new();
    let _ = tree.list(folder, 2, |_, name, number, node| {
        assert!(name != b".." && !name.contains(&b'/'));
        entries.push((name.to_vec(), number, node.is_folder()));
        true
    });
    let each = |(name, number, is_folder): (Vec<u8>, u64, bool)| {
        let below = if is_folder { visit(tree, number) } else { 0 };
        let _ = (tree.read(number, 0, 64), tree.write(number, 1, b"new"), tree.set_size(number, 2));
        let _ = name.starts_with(b"gone").then(|| tree.remove(folder, &name, is_folder));
        below + 1
    };
    entries.into_iter().map(each).sum()
}

#[test]
fn manifests() {
    let home = tempfile::tempdir_in("/dev/shm").unwrap();
    let catalog = crate::tree::tests::catalog(home.path());
    let store = format!("{}/store", home.path().display());
    let volume = catalog.create(None, "v", &[store]).unwrap();
    let lease = volume.lease_for("test", None, false).unwrap();
    let mut packer = volume.packer(&lease);
    let commit = volume.head(&mut packer).unwrap().info(&volume);

    let chunk = packer.add(BlobClass::SmallFile, b"text").unwrap();
    let file = |links| Node {
        size: 4,
        bytes: 4,
        links,
        body: Body::Chunk(chunk),
        ..Node::new(FileType::RegularFile, 0o644)
    };
    let linked = file(2);
    let mut sparse = file(1);
    let mut folder = Node::new_folder();
    sparse.set_chunks(&[(0, chunk), (300, chunk)], &mut packer).unwrap();
    folder.set_entries(&vec![(b"a"[..].into(), linked.clone())], &mut packer).unwrap();
    packer.flush().unwrap();
    let nodes = [("b", linked), ("c", folder), ("d", Node::new_link(b"b")), ("gone", sparse)];
    let sample =
        encode(&Entries::from_iter(nodes.map(|(name, node)| (name.as_bytes().into(), node))));

    let mount = |page: &[u8]| {
        let lease = volume.lease_for("test", None, false).unwrap();
        let mut packer = volume.packer(&lease);
        let page = packer.add(BlobClass::Page, page).unwrap();
        packer.flush().unwrap();
        let root = Node { body: Body::Pages(vec![page]), links: 2, ..Node::new_folder() };
        let mut other = volume.packer(&lease);
        let start = TreeSource {
            lease,
            packer,
            commit: commit.clone(),
            root,
            max_bytes: 1 << 30,
            cache_bytes: 64 * CHUNK_BYTES,
        };
        let work = OpenTree::start(&volume, start, None).unwrap();
        let mut tree = work.shared.tree.lock();
        let names = visit(&mut tree, ROOT);
        let _ = tree.snapshot(0, false).store(&mut other);
        names
    };
    assert_eq!(mount(&sample), 5);
    let alone = |name: &[u8], node: Node| encode(&vec![(name, node)]);
    let found = [alone(b"..", file(1)), alone(b"a", Node { bytes: 0, ..file(1) })];
    pinfold_testing::fuzz(&[&[sample][..], &found].concat(), |page| _ = mount(page));
}
