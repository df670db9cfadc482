//! The status page, in headless Chromium.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};

use super::load;
use crate::support::*;

/// A browser under WebDriver.
struct Browser {
    _driver: Process,
    address: SocketAddr,
    session: String,
}

impl Browser {
    fn open(url: &str) -> Browser {
        let driver = Process::spawn(Command::new("chromedriver").arg("--port=0"));
        let port =
            || driver.stdout().split_once("successfully on port ")?.1.split_once('.')?.0.parse::<u16>().ok();
        eventually("chromedriver listens", || port().is_some());
        let address = ([127, 0, 0, 1], port().unwrap()).into();
        let mut browser = Browser { _driver: driver, address, session: "/session".into() };

        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let wishes =
            json!({ "goog:chromeOptions": { "args": flags }, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.order("", json!({ "capabilities": { "alwaysMatch": wishes } }));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser.order("/url", json!({ "url": url }));
        browser
    }

    fn order(&self, path: &str, parameters: Value) -> Value {
        let ask = Ask::new("POST", &format!("{}{path}", self.session)).field("Host", self.address);
        let answer = Client::connect(self.address).ask(ask.body(parameters.to_string().as_str()));
        serde_json::from_slice::<Value>(&answer.assert_status(200).body).unwrap()["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.order("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
    }

    #[track_caller]
    fn await_text(&self, selector: &str, text: &str) {
        let shown = || self.evaluate(&format!("document.querySelector('{selector}')?.textContent ?? ''"));
        eventually(&format!("{selector} shows {text}"), || shown().as_str().unwrap().contains(text));
    }

    /// Types into the form, and presses Enter.
    fn look_up(&self, url: &str) {
        let found = self.order("/element", json!({ "using": "css selector", "value": "#lookup input" }));
        let input = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.order(&format!("/element/{input}/clear"), json!({}));
        self.order(&format!("/element/{input}/value"), json!({ "text": format!("{url}\n") }));
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        Client::connect(self.address).ask(Ask::new("DELETE", &self.session).field("Host", self.address));
    }
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn the_page_draws_live_figures_from_this_port_alone_and_notices_a_stop() {
    let mut net = load::cache();
    let browser = Browser::open(&format!("http://{}/", net.admin));
    load::during(&net, || {
        for (chart, line) in [
            ("traffic", "saved"),
            ("results", "hit"),
            ("phases", "access"),
            ("services", "games"),
            ("disks", "written"),
        ] {
            browser.await_text(&format!("#{chart}-chart figcaption"), line);
            assert_eq!(
                browser.evaluate(&format!("!!document.querySelector('#{chart}-chart path[d^=M]')")),
                true
            );
        }
        browser.await_text("#disks tbody", "storeup");
        browser.await_text("#state", "serving");
    });
    assert_eq!(
        browser.evaluate("/NaN|undefined|Infinity/.test(document.querySelector('main').innerHTML)"),
        false
    );
    let foreign =
        "performance.getEntriesByType('resource').filter(({ name }) => !name.startsWith(origin)).length";
    assert_eq!(browser.evaluate(foreign), 0);
    assert_eq!(browser.order("/se/log", json!({ "type": "browser" })), json!([]));

    net.stop();
    browser.await_text("#state", "no answer");
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn the_form_tells_whether_a_url_is_cached_and_shows_markup_as_text() {
    const MARKUP: &str = "<img/src=x/onerror=document.title='run'><b>bold</b>";
    let net = Setup::new().forward_to(Object::sized(KIB));
    net.ask("/a");
    net.ask("/a").assert_hit();
    let browser = Browser::open(&format!("http://{}/", net.admin));
    browser.look_up(&net.origin.url("/a"));
    browser.await_text("#presence", "fresh");

    for (url, presence) in [(net.origin.url(&format!("/{MARKUP}")), "absent"), (MARKUP.into(), "error")] {
        browser.look_up(&url);
        browser.await_text("#presence", presence);
        browser.await_text("#answer-url", "bold");
        assert_eq!(browser.evaluate("document.querySelectorAll('#answer img, #answer b').length"), 0);
        assert_eq!(browser.evaluate("document.title"), "millpond");
    }
    browser.await_text("#answer-url", MARKUP);
}

#[test]
#[ignore = "needs chromium and chromium-driver"]
fn another_page_cannot_purge_by_script_or_by_form() {
    let net = Setup::new().forward_to(Object::sized(KIB));
    net.ask("/a");
    let purge = format!("http://{}/purge?host=127.0.0.1", net.admin);
    let page = format!(
        "<meta name=referrer content=no-referrer><form method=post action='{purge}'></form>\
         <script>fetch('{purge}', {{ method: 'POST', mode: 'no-cors' }}).finally(() => document.forms[0].submit())</script>"
    );
    let site = Origin::start(Reply::ok(page.as_str()).field("Content-Type", "text/html"));
    Browser::open(&site.url("/")).await_text("body", "web pages may not change the cache");
    net.ask("/a").assert_hit();
}
