//! The system account that Postgres runs as. Postgres refuses to run as root, so root picks another.

use std::fs;
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::unistd::{Gid, Group, Uid, User};

use crate::folder::if_present;

/// Neither Debian nor systemd hands these out, and they fit a rootless container's 16-bit mapping.
const UNASSIGNED_IDS: RangeInclusive<u32> = 65520..=65529;

#[derive(Clone, Copy)]
pub enum Account {
    Current,
    /// The account that root runs Postgres as.
    Other {
        uid: u32,
        gid: u32,
    },
}

impl Account {
    /// Root uses the cluster's owner, or else an id that belongs to no account. Under a shared account such as
    /// `nobody`, its other processes could read Postgres's memory and files through `/proc`.
    pub fn for_server(cluster: &Path) -> Result<Self> {
        if !Uid::effective().is_root() {
            return Ok(Self::Current);
        }
        ensure!(
            cfg!(target_os = "linux"),
            "only on Linux can root run it; run as an ordinary user, or set DATABASE_URL"
        );
        if let Some(owner) = if_present(cluster, |path| fs::metadata(path))?
            && owner.uid() != 0
        {
            let gid = if owner.gid() == 0 { unassigned_id()? } else { owner.gid() };
            return Ok(Self::Other { uid: owner.uid(), gid });
        }
        let id = unassigned_id()?;
        Ok(Self::Other { uid: id, gid: id })
    }

    /// `initdb` needs a user with a name, so root runs it as `nobody`. The group stays the server's, which keeps
    /// `nobody`'s other processes out: Linux lets one process inspect another only if both user and group match.
    pub fn for_initdb(self) -> Result<Self> {
        let Self::Other { gid, .. } = self else {
            let uid = Uid::effective();
            ensure!(
                User::from_uid(uid).context("cannot read the list of users")?.is_some(),
                "initdb needs a user with a name; add user id {uid} to /etc/passwd, or set DATABASE_URL"
            );
            return Ok(self);
        };
        let nobody = User::from_name("nobody").context("cannot read the list of users")?.context(
            "there is no user `nobody` to run initdb as; add it, run as an ordinary user, or set DATABASE_URL",
        )?;
        Ok(Self::Other { uid: nobody.uid.as_raw(), gid })
    }

    /// Makes this account the owner of `folder` and all in it, unless it already owns `folder`.
    pub fn take_ownership(self, folder: &Path) -> Result<()> {
        let Self::Other { uid, gid } = self else { return Ok(()) };
        let take_ownership =
            || if fs::metadata(folder)?.uid() == uid { Ok(()) } else { chown_tree(folder, uid, gid) };
        take_ownership().with_context(|| {
            format!(
                "cannot give {} to user id {uid}, and Postgres refuses to run as root; run as an ordinary \
                 user, or set DATABASE_URL",
                folder.display()
            )
        })
    }
}

fn unassigned_id() -> Result<u32> {
    for id in UNASSIGNED_IDS {
        let user = User::from_uid(Uid::from_raw(id)).context("cannot read the list of users")?;
        let group = Group::from_gid(Gid::from_raw(id)).context("cannot read the list of groups")?;
        if user.is_none() && group.is_none() {
            return Ok(id);
        }
    }
    anyhow::bail!(
        "the user ids {UNASSIGNED_IDS:?} are all taken; run as an ordinary user, or set DATABASE_URL"
    )
}

/// Changes the top folder last: its owner marks the work as done, so an interrupted run is repeated.
fn chown_tree(path: &Path, uid: u32, gid: u32) -> std::io::Result<()> {
    if fs::symlink_metadata(path)?.is_dir() {
        for entry in fs::read_dir(path)? {
            chown_tree(&entry?.path(), uid, gid)?;
        }
    }
    lchown(path, Some(uid), Some(gid))
}
