//! The Debian package, and what it is made from.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use super::{project, run};
use crate::support::*;

const NOBODY: u32 = 65534;

#[test]
fn completions_and_man_pages_cover_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            run(millpond().args(["completions", shell])).succeeded().contains("settings-only"),
            "{shell}"
        );
    }
    let folder = tempfile::tempdir().unwrap();
    run(millpond().arg("manual").arg(folder.path())).succeeded();
    for page in ["millpond.1", "millpond-serve.1", "millpond-store-verify.1"] {
        assert!(fs::read_to_string(folder.path().join(page)).unwrap().contains(".SH SYNOPSIS"), "{page}");
    }
}

#[test]
#[ignore = "needs root, dpkg-dev, logrotate and systemd"]
fn the_package_has_sound_units_and_serves_a_hit_as_an_ordinary_user() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    let mut build = Command::new(project("deploy/debian/build"));
    let package =
        run(build.arg("--binary").arg(millpond().get_program()).arg("--output").arg(root)).succeeded();
    run(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(root)).succeeded();
    for path in ["usr/share/man/man1/millpond.1.gz", "usr/share/bash-completion/completions/millpond"] {
        assert!(root.join(path).exists(), "{path}");
    }
    assert!(
        run(Command::new(root.join("usr/sbin/millpond-tune")).arg("show").arg("--root").arg(root))
            .succeeded()
            .contains("limits")
    );

    for name in ["millpond", "millpond-poller", "millpond-tune"] {
        let unit = &format!("lib/systemd/system/{name}.service");
        move_into(root, unit, &["/usr/bin/", "/usr/sbin/"]);
        let verified = run(Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(root.join(unit)));
        assert!(verified.code == Some(0) && !verified.stderr.contains("millpond"), "{verified:#?}");
    }
    let rotation = root.join("etc/logrotate.d/millpond");
    fs::write(
        &rotation,
        fs::read_to_string(&rotation).unwrap().replace("su millpond millpond", "su root root"),
    )
    .unwrap();
    let rotated = run(Command::new("logrotate").arg("--debug").arg(rotation));
    assert!(rotated.code == Some(0) && !rotated.stderr.contains("error"), "{rotated:#?}");

    serves_a_hit_as_nobody(root);
}

/// Makes the paths in a file point into `root`.
fn move_into(root: &Path, file: &str, folders: &[&str]) {
    let text = fs::read_to_string(root.join(file)).unwrap();
    let moved = folders
        .iter()
        .fold(text, |text, folder| text.replace(folder, &format!("{}{folder}", root.display())));
    fs::write(root.join(file), moved).unwrap();
}

fn serves_a_hit_as_nobody(root: &Path) {
    fs::set_permissions(root, fs::Permissions::from_mode(0o755)).unwrap();
    move_into(root, "etc/millpond/millpond.toml", &["/var/"]);
    for folder in ["var/cache/millpond", "var/log/millpond"].map(|folder| root.join(folder)) {
        fs::create_dir_all(&folder).and_then(|()| chown(&folder, Some(NOBODY), Some(NOBODY))).unwrap();
    }
    let mut serve = Command::new(root.join("usr/bin/millpond"));
    serve.args(["serve", "--config=etc/millpond/millpond.toml", "--store-size=16MiB"]);
    serve.args(["--listen=127.0.0.1:0", "--admin=127.0.0.1:0"]);
    let server = Process::spawn(serve.current_dir(root).uid(NOBODY).gid(NOBODY));
    let address = server.await_stderr("listening on ").split(' ').next().unwrap().parse().unwrap();

    let origin = Origin::start(Reply::fresh("hello"));
    let mut client = Client::connect(address);
    client.ask(Ask::get(&origin.url("/a"))).assert_miss();
    client.ask(Ask::get(&origin.url("/a"))).assert_hit().assert_body("hello");
    let log = root.join("var/log/millpond/access.log");
    eventually("the hit is logged", || fs::read_to_string(&log).unwrap().contains("_HIT/200"));
}
