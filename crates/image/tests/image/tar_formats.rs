//! The ways that tools frame and compress a layer.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use pinfold_model::code;
use tar::EntryType;

use crate::kit::layer::{gzip, zstd};
use crate::kit::overlay::{listing, view};
use crate::kit::{ID_BASE, Layer, TestImage, TestStore, assert_refused, shell};

#[test]
fn every_gzip_member_and_zstd_frame_is_read() {
    let tar = Layer::of("a=1 b=2 c=3").tar();
    let parts = [&tar[..700], &tar[700..2100], &tar[2100..]];
    let skippable = vec![0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9];
    let frames = parts.map(|part| zstd(part, 20)).join(&skippable[..]);
    for blob in [parts.map(gzip).concat(), [&skippable[..], &frames, &skippable].concat()] {
        let fixture = TestStore::new();
        let image = fixture.load(&TestImage::encoded([(blob, tar.clone())])).unwrap();
        assert_eq!(listing(&image), "a=1 b=2 c=3");
    }
}

#[test]
fn empty_and_unpadded_layers_load() {
    let entry = Layer::of("f=abc").0;
    for (tar, expected) in [
        (vec![], ""),
        (vec![0; 1024], ""),
        (vec![0; 10_240], ""),
        (entry[..515].to_vec(), "f=abc"),
        (entry[..600].to_vec(), "f=abc"),
        (entry, "f=abc"),
    ] {
        for blob in [gzip(&tar), tar.clone()] {
            let fixture = TestStore::new();
            let image = fixture.load(&TestImage::encoded([(blob, tar.clone())])).unwrap();
            assert_eq!(listing(&image), expected);
        }
    }
}

#[test]
fn a_damaged_tar_is_refused() {
    let entry = Layer::of("f=abc").0;
    let fixture = TestStore::new();
    for (tar, words) in [
        (entry[..514].to_vec(), "cut short"),
        (entry[..200].to_vec(), "cut short"),
        (Layer::of(".wh.f=abc").0[..514].to_vec(), "cut short"),
        (Layer::default().pax(&[("path", "f")]).tar(), "cut short"),
        ([b"g", &entry[1..]].concat(), "checksum"),
        (Layer::default().raw(EntryType::XHeader, "x", b"99 a=b\n", |_| {}).tar(), "PAX"),
        (Layer::default().raw(EntryType::new(b'M'), "f", b"", |_| {}).tar(), "unknown tar type"),
    ] {
        assert_refused(fixture.load(&TestImage::plain(tar)), code::IMAGE_INVALID, words);
    }
    let cut = gzip(&entry)[..30].to_vec();
    assert_refused(
        fixture.load(&TestImage::encoded([(cut, entry)])),
        code::IMAGE_INVALID,
        "decompress",
    );
    assert_refused(
        fixture.load(&TestImage::plain(b"\xfd7zXZ\0..".into())),
        code::UNSUPPORTED,
        "xz",
    );
    fixture.assert_empty();
}

#[test]
fn pax_records_apply_even_after_a_value_with_a_newline() {
    let records =
        [("SCHILY.xattr.user.note", "a\nb"), ("path", "real"), ("size", "3"), ("uid", "9")];
    let layer = Layer::default()
        .raw(EntryType::XGlobalHeader, "global", b"13 comment=x\n", |_| {})
        .pax(&records)
        .raw(EntryType::Regular, "short", b"abc", |header| header.set_size(0))
        .file("folder/", "");
    let fixture = TestStore::new();
    let image = fixture.unpack(&[layer]).unwrap();
    assert_eq!(listing(&image), "folder/ real=abc");
    assert_eq!(view(&image.layers)["real"].owner.0, ID_BASE + 9);
}

#[test]
fn long_names_and_sparse_files_from_gnu_tar_survive() {
    let fixture = TestStore::new();
    let long = "n".repeat(200);
    shell(fixture.dir.path(), &format!("mkdir in; echo x >in/{long}; ln -s {long} in/link"));
    let sparse = fs::File::create(fixture.path("in/sparse")).unwrap();
    for n in 1..60 {
        sparse.write_all_at(b"data", n << 16).unwrap();
    }
    sparse.set_len(5 << 20).unwrap();
    for format in ["gnu", "pax --sparse-version=0.0", "pax --sparse-version=0.1", "pax"] {
        let tar = shell(&fixture.path("in"), &format!("tar -c --sparse --format={format} ."));
        assert!(tar.len() < 1 << 20, "{format} was not sparse");
        let image = fixture.load(&TestImage::plain(tar)).unwrap();
        shell(&image.layers[0], &format!("diff -r . {}", fixture.path("in").display()));
        assert!(fs::metadata(image.layers[0].join("sparse")).unwrap().blocks() < 2048);
    }
}

#[test]
fn an_inconsistent_sparse_map_is_refused() {
    let fixture = TestStore::new();
    for map in ["0,2", "8,3", "4,2,5,1", "0", "18446744073709551615,3"] {
        let layer = Layer::default().pax(&[("GNU.sparse.size", "10"), ("GNU.sparse.map", map)]);
        assert_refused(fixture.unpack(&[layer.and("f=abc")]), code::IMAGE_INVALID, "sparse");
    }
}
