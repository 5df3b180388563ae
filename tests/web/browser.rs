//! Drives headless Chromium through the DevTools protocol, over a pair of pipes.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::common::wait_for;

pub struct Browser {
    process: Child,
    replies: BufReader<ChildStdout>,
    session: Option<Value>,
    calls: u64,
}

impl Browser {
    pub fn open(home: &Path, url: &str) -> Browser {
        let mut chromium = Command::new("sh");
        chromium.args(["-c", r#"exec timeout -s KILL 200 chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1"#, "sh"]);
        // Its sandbox refuses to start as root.
        chromium.args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"));
        chromium.args(["--headless", "--disable-gpu", "--disable-background-networking", "--no-proxy-server"]);
        chromium.args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--remote-debugging-pipe"]);
        chromium.arg(format!("--user-data-dir={}/chromium", home.display())).arg("--window-size=1100,1300");
        let mut process = chromium.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0).spawn().unwrap();
        let replies = BufReader::new(process.stdout.take().unwrap());
        let mut browser = Browser { process, replies, session: None, calls: 0 };
        browser.call("Browser.grantPermissions", json!({ "permissions": ["clipboardReadWrite"] }));
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        let mut attached = browser.call("Target.attachToTarget", json!({ "targetId": tab, "flatten": true }));
        browser.session = Some(attached["sessionId"].take());
        browser.call("Emulation.setFocusEmulationEnabled", json!({ "enabled": true }));
        browser.call("Page.navigate", json!({ "url": url }));
        wait_for("the page", || browser.evaluate("document.title && document.readyState") == "complete");
        browser
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut message = json!({ "id": self.calls, "method": method, "params": params });
        self.session.iter().for_each(|session| message["sessionId"] = session.clone());
        self.process.stdin.as_ref().unwrap().write_all(format!("{message}\0").as_bytes()).unwrap();
        let messages = (&mut self.replies).split(0).map(|bytes| serde_json::from_slice(&bytes.unwrap()).unwrap());
        let reply = messages.into_iter().find(|reply: &Value| reply["id"] == self.calls);
        let mut reply = reply.expect("Chromium has ended, or is not installed");
        assert!(reply["error"].is_null() && reply["result"]["exceptionDetails"].is_null(), "{message}: {reply}");
        reply["result"].take()
    }

    #[track_caller]
    pub fn evaluate(&mut self, script: &str) -> Value {
        let params = json!({ "expression": script, "returnByValue": true, "awaitPromise": true });
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    pub fn press(&mut self, key: &str, code: u32, text: &str) {
        for kind in ["keyDown", "keyUp"] {
            let event = json!({ "type": kind, "key": key, "windowsVirtualKeyCode": code, "text": text });
            self.call("Input.dispatchKeyEvent", event);
        }
    }

    /// Does nothing unless `SCREENSHOTS` names a directory.
    pub fn keep_picture(&mut self, name: &str) {
        if let Some(dir) = std::env::var_os("SCREENSHOTS") {
            let picture = self.call("Page.captureScreenshot", json!({}));
            let file = std::fs::File::create(PathBuf::from(dir).join(format!("{name}.png"))).unwrap();
            let mut decoder = Command::new("base64").arg("-d").stdin(Stdio::piped()).stdout(file).spawn().unwrap();
            decoder.stdin.take().unwrap().write_all(picture["data"].as_str().unwrap().as_bytes()).unwrap();
            decoder.wait().unwrap();
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
        let _ = self.process.wait();
    }
}
