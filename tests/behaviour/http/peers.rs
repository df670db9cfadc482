//! Real clients work through the proxy, on both back ends, with one shard and with several.

use std::path::Path;
use std::process::Command;

use crate::support::*;

#[track_caller]
fn run(command: &mut Command) -> Vec<u8> {
    let output =
        command.env_remove("no_proxy").env_remove("NO_PROXY").output().expect("the program is installed");
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
#[ignore = "needs curl"]
fn curl_downloads_resumes_and_uploads() {
    let object = Object::sized(3 * MIB);
    for setup in Setup::each_way() {
        let net = setup.forward_to(object.clone());
        let curl = |arguments: &[&str]| {
            let proxy = format!("http://{}", net.address);
            run(Command::new("curl")
                .args(["-qsSf", "--proxy", &proxy])
                .args(arguments)
                .arg(net.origin.url("/a")))
        };
        assert!(curl(&[]) == object.content().to_vec());
        assert!(curl(&["--http1.0"]) == object.content().to_vec());
        assert!(curl(&["--continue-at", "1500000"]) == object.content().slice(1_500_000..3 * MIB).to_vec());
        assert_eq!(net.origin.request_count(), 1);

        std::fs::write(net.path("upload"), object.content().to_vec()).unwrap();
        curl(&["--upload-file", net.path("upload").to_str().unwrap()]);
        assert!(net.origin.last_request().body == object.content().to_vec());
    }
}

#[test]
#[ignore = "needs wrk"]
fn wrk_sees_no_errors() {
    for setup in Setup::each_way() {
        let net = setup.flags(["--access-log", "off"]).origin(Object::sized(16 * KIB));
        let url = format!("http://{}/a", net.address);
        let report = String::from_utf8(run(Command::new("wrk").args([
            "-t1",
            "-c32",
            "-d1s",
            "--timeout",
            "60s",
            &url,
        ])))
        .unwrap();
        assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "{report}");
        assert_eq!(net.origin.request_count(), 1);
    }
}

/// A flat repository with one package, whose contents apt checks against their hash.
fn repository(folder: &Path, package: &Content) -> impl Behaviour + use<> {
    let package = package.clone();
    std::fs::write(folder.join("package"), package.to_vec()).unwrap();
    let hash = String::from_utf8(run(Command::new("sha256sum").arg(folder.join("package")))).unwrap();
    let index = format!(
        "Package: pebble\nVersion: 1\nArchitecture: all\nFilename: ./pebble_1_all.deb\nSize: {}\nSHA256: {}\nDescription: test\n\n",
        package.len(),
        &hash[..64]
    );
    move |seen: &Seen| match seen.target().rsplit('/').next() {
        Some("Packages") => Reply::ok(&index),
        Some("pebble_1_all.deb") => Reply::ok(package.clone()).field("Last-Modified", http_date(-1_000_000)),
        _ => Reply::status(404),
    }
}

#[test]
#[ignore = "needs apt-get"]
fn apt_get_downloads_a_package_twice_and_the_mirror_sends_it_once() {
    let package = Content::generated(1, 2 * MIB + 1);
    for setup in Setup::each_way() {
        let scratch = tempfile::tempdir().unwrap();
        let net = setup.forward_to(repository(scratch.path(), &package));
        for machine in ["first", "second"] {
            let root = scratch.path().join(machine);
            for folder in ["etc/apt", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"] {
                std::fs::create_dir_all(root.join(folder)).unwrap();
            }
            let source = format!("deb [trusted=yes] {} ./\n", net.origin.url("/debian"));
            std::fs::write(root.join("etc/apt/sources.list"), source).unwrap();
            let settings = format!(
                "Dir \"{}\"; Dir::State::status \"/dev/null\"; APT::Sandbox::User \"\"; Acquire::http::Proxy \"http://{}\";",
                root.display(),
                net.address
            );
            std::fs::write(root.join("apt.conf"), settings).unwrap();
            for arguments in [&["update"][..], &["download", "pebble"]] {
                run(Command::new("apt-get")
                    .args(arguments)
                    .env("APT_CONFIG", root.join("apt.conf"))
                    .current_dir(&root));
            }
            assert!(std::fs::read(root.join("pebble_1_all.deb")).unwrap() == package.to_vec());
        }
        assert_eq!(net.origin.requests().iter().filter(|seen| seen.target().ends_with(".deb")).count(), 1);
    }
}
