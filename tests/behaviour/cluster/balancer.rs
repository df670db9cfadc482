//! Three nodes behind the real HAProxy, with the files in deploy/.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::neighbours::private_address;
use crate::support::*;

const OBJECTS: u64 = 600;

fn shipped(name: &str) -> String {
    std::fs::read_to_string(format!("{}/deploy/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Changes only addresses, and fails if the file no longer has one of them.
fn readdressed(mut text: String, changes: impl IntoIterator<Item = (String, String)>) -> String {
    for (from, to) in changes {
        assert!(text.contains(&from), "{from}");
        text = text.replace(&from, &to);
    }
    text
}

fn object(number: u64) -> Object {
    Object::version(number, if number.is_multiple_of(50) { MIB + number } else { KIB + number })
}

/// Whether it was a hit, or `None` for a response that was visibly cut. A wrong byte fails the test.
fn get(balancer: SocketAddr, origin: &Origin, number: u64) -> Option<bool> {
    let answer = Client::connect(balancer).begin(&*origin.url(&format!("/object?number={number}"))).outcome();
    if answer.status == 502 {
        return None;
    }
    object(number).content().assert_at(0, &answer.assert_status(200).body);
    (!answer.cut).then(|| answer.assert_body(object(number).content()).is_hit())
}

#[test]
#[ignore = "needs Debian's haproxy, and root for its user"]
fn each_object_is_fetched_once_and_a_lost_node_costs_a_third_of_the_hits() {
    let origin = Origin::start(|seen: &Seen| {
        object(seen.target().split_once('=').unwrap().1.parse().unwrap()).reply(seen)
    });
    let loopback =
        [("0.0.0.0:3128", "127.0.0.1:0"), ("0.0.0.0:9128", "127.0.0.1:0"), ("10.0.0.5", "127.0.0.1")];
    let settings =
        readdressed(shipped("haproxy/millpond.toml"), loopback.map(|(from, to)| (from.into(), to.into())));
    let mut nodes = [(); 3].map(|()| Setup::new().toml(&settings).start());

    let (balancer, file) = (private_address(), tempfile::NamedTempFile::new().unwrap());
    let server = |(number, node): (u8, &Proxy)| {
        (format!("10.0.0.1{number}:3128 port 9128"), format!("{} port {}", node.address, node.admin.port()))
    };
    let changes = (1..).zip(&nodes).map(server).chain([("bind :3128".into(), format!("bind {balancer}"))]);
    std::fs::write(&file, readdressed(shipped("haproxy/haproxy.cfg"), changes)).unwrap();
    let haproxy = Process::spawn(Command::new("haproxy").args(["-db", "-f"]).arg(file.path()));
    eventually("HAProxy listens", || TcpStream::connect(balancer).is_ok());

    let hits_of_a_pass = || (0..OBJECTS).filter(|number| get(balancer, &origin, *number).unwrap()).count();
    assert_eq!([hits_of_a_pass(), hits_of_a_pass()], [0, OBJECTS as usize]);
    assert_eq!(origin.request_count(), OBJECTS as usize);

    let (is_over, answered, broken) = (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        for client in 0..4 {
            let (is_over, answered, broken, origin) = (&is_over, &answered, &broken, &origin);
            // Each goes over its quarter at least once after the loss.
            let quarter = move || (client..OBJECTS).step_by(4);
            scope.spawn(move || {
                for number in
                    quarter().cycle().take(50_000).take_while(|_| !is_over.load(Relaxed)).chain(quarter())
                {
                    get(balancer, origin, number).map_or(broken, |_| answered).fetch_add(1, Relaxed);
                }
            });
        }
        eventually("the load is running", || answered.load(Relaxed) > 200);
        nodes[1].kill();
        haproxy.await_stderr("cache2 is DOWN");
        is_over.store(true, Relaxed);
    });
    hits_of_a_pass();
    let lost_share = (origin.request_count() as u64 - OBJECTS) as f64 / OBJECTS as f64;
    println!(
        "{:.1}% fetched again; {broken:?} responses visibly cut, {answered:?} whole",
        100.0 * lost_share
    );
    assert!((0.24..0.43).contains(&lost_share), "{lost_share}");
    assert!(broken.into_inner() <= 4, "only responses under way at the kill may be cut");
    assert_eq!(hits_of_a_pass(), OBJECTS as usize);
}

#[test]
#[ignore = "needs Debian's haproxy"]
fn the_kubernetes_balancer_is_valid_and_behaves_like_the_tested_one() {
    let file = format!("{}/deploy/kubernetes/haproxy.cfg", env!("CARGO_MANIFEST_DIR"));
    assert!(
        Command::new("haproxy")
            .args(["-c", "-q", "-f", &file])
            .env("NAMESPACE", "test")
            .status()
            .unwrap()
            .success()
    );
    let kubernetes = shipped("kubernetes/haproxy.cfg");
    for line in shipped("haproxy/haproxy.cfg").lines().map(str::trim) {
        let differs = ["#", "server ", "user ", "group "].iter().any(|start| line.starts_with(start));
        assert!(differs || kubernetes.contains(line), "{line}");
    }
}

#[test]
fn a_node_starts_with_the_kubernetes_settings() {
    let changes =
        [("0.0.0.0:3128", "127.0.0.1:0"), ("0.0.0.0:9128", "127.0.0.1:0"), ("/etc/millpond-token/", "")];
    let settings =
        readdressed(shipped("kubernetes/millpond.toml"), changes.map(|(from, to)| (from.into(), to.into())));
    let setup = Setup::new().toml(&settings).file("token", "0123456789abcdef0123456789abcdef");
    let node = setup.flags(["--store", "store", "--store-size", "64MiB", "--ram", "16MiB"]).start();
    node.ask_admin("/readyz").assert_status(200);
}
