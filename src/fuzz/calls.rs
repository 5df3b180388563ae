//! What programs hand to a mounted volume as bytes: extended attributes, ACLs and the arguments of `ioctl`.

use nix::{request_code_read, request_code_write};

use super::specimen::{self, DEFAULT_ACL, acl, dirs, host_on, make, options};
use crate::fs::{ACCESS_ACL, Changes, Ino, Kind, SetXattr};
use crate::fuse::chattr;
use crate::volume::Volume;

/// The name of an attribute, a zero, and its value. The first four bytes of that are also an `ioctl`.
pub fn attributes(input: &[u8]) -> bool {
    let mut parts = input.splitn(2, |&byte| byte == 0);
    let (Some(name), Some(value)) = (parts.next(), parts.next()) else { return false };
    let volume = Volume::open(&host_on(specimen::image()).1, &dirs(), options()).expect("the specimen opens");
    let fs = volume.fs();
    let mut is_valid = false;
    for (file, kind) in [(b"d", Kind::Directory), (b"f", Kind::File), (b"l", Kind::Symlink)] {
        let ino = make(fs, Ino::ROOT, file, kind).expect("a new file");
        if fs.attributes.set_xattr(ino, name, value, SetXattr::default()).is_ok() {
            is_valid = true;
            assert!(name.starts_with(b"system.") || fs.files.xattr(ino, name).is_ok_and(|stored| stored == value));
            fs.attributes.set(ino, &Changes { permissions: Some(0o640), ..Changes::default() }).expect("chmod");
            assert!(kind != Kind::Directory || make(fs, ino, b"heir", Kind::Directory).is_ok());
        }
        if let Some((command, argument)) = value.split_first_chunk() {
            is_valid |= chattr::ioctl(fs, ino, u32::from_ne_bytes(*command), argument).is_ok();
        }
        fs.files.attributes(ino).and(fs.files.xattr_names(ino)).expect("its records are sound");
    }
    is_valid
}

pub fn attribute_seeds() -> Vec<Vec<u8>> {
    let commands = [
        (request_code_read!(b'f', 1, size_of::<usize>()), 0),
        (request_code_write!(b'f', 2, size_of::<usize>()), 0x40u32),
        (request_code_read!(b'X', 31, 28), 0),
        (request_code_write!(b'X', 32, 28), 0x80),
    ];
    let ioctls = commands.map(|(command, flags)| (&b""[..], [command as u32, flags, 0].map(u32::to_ne_bytes).concat()));
    let attributes = [(ACCESS_ACL, acl()), (DEFAULT_ACL, acl()), (b"user.a", b"b".into()), (b"security.a", Vec::new())];
    attributes.iter().chain(&ioctls).map(|(name, value)| [name, &[0][..], value].concat()).collect()
}
