/** File systems on NBD exports, and a sandbox that takes them down again whatever happens. */
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename } from 'node:path';
import { systemClock, finishesWithin } from '../../src/util/clock.js';
import { Child, Sandbox } from '../../test/support/processes.js';

/** Each of these would end the process at once, and leave its mounts behind. */
const INTERRUPTIONS = ['SIGINT', 'SIGTERM', 'SIGHUP', 'uncaughtException'];
const RELEASE_LIMIT_MS = 20_000;
/** Linux holds write-back in check once reads of a spinning disk take longer than this. */
const SPINNING_READ_LATENCY_US = 75_000;

/** Mounts stand on processes, so they must be taken down in order. */
class OrderlySandbox extends Sandbox {
  #isClosing = false;

  /** Each child has its own process group, so that Ctrl-C does not end a server under a mount. */
  start(command, args, options) {
    // Work that was interrupted runs on until it fails, and must not start anything behind the clean-up's back.
    if (this.#isClosing) throw new Error('the sandbox is closing');
    return super.start(command, args, { detached: true, ...options });
  }

  /** A step that fails does not keep the others from running. */
  defer(cleanUp) {
    super.defer(async () => {
      try {
        await cleanUp();
      } catch (error) {
        console.error(`A step of the clean-up failed: ${error.message}`);
      }
    });
  }

  close() {
    this.#isClosing = true;
    return super.close();
  }
}

/** Runs work in a sandbox of its own inside `parent`, and closes that after success, failure or a signal. Do not nest it. */
export async function inOrderlySandbox(parent, work) {
  const box = new OrderlySandbox(parent.directory);
  let interrupt;
  const interrupted = new Promise((_, reject) => {
    interrupt = (cause) => reject(cause instanceof Error ? cause : new Error(`interrupted by ${cause}`));
  });
  for (const event of INTERRUPTIONS) process.on(event, interrupt);
  const outcome = Promise.race([work(box), interrupted]);
  await Promise.allSettled([outcome]);
  await box.close();
  for (const event of INTERRUPTIONS) process.off(event, interrupt);
  // A signal during the clean-up also ends the benchmark.
  return Promise.race([interrupted, outcome]);
}

/** It does no harm where nothing is mounted, so it can be deferred before the mount is tried. */
function unmount(path) {
  return new Child('umount', ['--lazy', path], { detached: true }).ended;
}

/** Shows an export as a file, and returns the file's path. */
export async function attach(box, name, uri) {
  const [directory, pidFile] = [box.path(`${name}.fuse`), box.path(`${name}.pid`)];
  mkdirSync(directory);
  // With one connection, nbdfuse passes on each flush once, and keeps the order of calls best.
  const fuse = box.start('nbdfuse', ['--connections', '1', '--pidfile', pidFile, `${directory}/disk`, uri]);
  box.defer(async () => {
    // nbdfuse ends by itself once the loop device has let go of the file.
    if ((await unmount(directory)).status === 0) await finishesWithin(systemClock, RELEASE_LIMIT_MS, fuse.ended);
    await fuse.kill();
    await unmount(directory);
  });
  await fuse.until('it had mounted the export', () => existsSync(pidFile));
  return `${directory}/disk`;
}

/** Mounts the ext4 in an attached file at `name`. The kernel frees the loop device when that is unmounted. */
export async function mountExt4(box, name, file) {
  mkdirSync(box.path(name));
  box.defer(() => unmount(box.path(name)));
  await box.must('mount', '-t', 'ext4', '-o', 'loop,noatime', file, name);
  const device = (await box.must('findmnt', '--noheadings', '--output=SOURCE', '--mountpoint', box.path(name))).trim();
  // Without direct I/O a second page cache would lie under the file system, and would merge and sort its writes.
  await box.must('losetup', '--direct-io=on', device);
  // A loop device is throttled like an SSD, which lets reads pass write-back far more readily. The setting outlives the mount.
  const throttle = `/sys/block/${basename(device)}/queue/wbt_lat_usec`;
  if (!existsSync(throttle)) return;
  const before = readFileSync(throttle);
  box.defer(() => writeFileSync(throttle, before));
  writeFileSync(throttle, String(SPINNING_READ_LATENCY_US));
}

/** Nothing is left to be initialised in the background, where it would move the arm during a measurement. */
export function makeExt4(box, file, ...options) {
  const extended = 'nodiscard,lazy_itable_init=0,lazy_journal_init=0';
  return box.must('mkfs.ext4', '-q', '-b4096', '-Tlargefile', '-E', extended, file, ...options);
}
