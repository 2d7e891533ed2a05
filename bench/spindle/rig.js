/** What one measurement runs on: a new modelled disk, ext4 on it, an image in that, and a server for the image. */
import { once } from 'node:events';
import { setTimeout as delay } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { isListening } from '../../src/io/listen.js';
import { GiB } from '../../src/util/units.js';
import { metricsAddress, scrape } from '../../test/support/metrics.js';
import { connectOnce } from '../../test/support/nbd.js';
import { FOREBAY } from '../../test/support/processes.js';
import { attach, inOrderlySandbox, makeExt4, mountExt4 } from './mounts.js';

const DISK_BYTES = 8 * GiB;
export const IMAGE_BYTES = GiB;
const IMAGE = 'datastore/vm.raw';
/** A log that grows by less than this part of the pool counts as steady. */
const STEADY_PART = 0.01;

/**
 * @param settings.order `fifo` or `coalesce` for Forebay, or `direct` for qemu-nbd
 * @param settings.source the file that the image is a copy of
 * @param settings.flags more flags for `forebay serve`
 */
export function onSpindle(parent, settings, measure) {
  return inOrderlySandbox(parent, async (box) => {
    const rig = new Rig(box, settings);
    await rig.start();
    return measure(rig);
  });
}

class Rig {
  #disk;
  #metrics;

  constructor(box, settings) {
    this.box = box;
    this.settings = { source: '/dev/zero', imageBytes: IMAGE_BYTES, flags: [], ...settings };
  }

  async start() {
    const { box } = this;
    const { source, imageBytes } = this.settings;
    const program = [...process.execArgv, fileURLToPath(new URL('disk.js', import.meta.url))];
    this.#disk = box.start(process.execPath, [...program, box.path('disk.sock'), String(DISK_BYTES)], {
      cwd: process.cwd(),
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    await this.#disk.until('it listened', () => isListening(box.path('disk.sock')));
    const file = await attach(box, 'datastore', box.uri('disk.sock'));
    await makeExt4(box, file);
    await mountExt4(box, 'datastore', file);
    // The image is written in full, so that no write has to allocate and every read reaches the disk. None of it is cached.
    const copy = [`if=${source}`, `of=${IMAGE}`, 'bs=8M', `count=${imageBytes}`, 'iflag=count_bytes', 'oflag=direct'];
    await box.must('dd', ...copy);
    this.server = await this.#serve();
    await this.#syncDatastore();
    await this.setTimed(true);
  }

  async connect() {
    const client = await connectOnce(this.box.path('nbd.sock'));
    this.box.defer(() => client.close());
    return client;
  }

  setTimed(isTimed) {
    return this.#askDisk({ isTimed });
  }

  /** What the arm has done so far. */
  totals() {
    return this.#askDisk({});
  }

  /** What the arm does for some work, up to the moment when all of that is on the disk. */
  async costOf(work) {
    const before = await this.totals();
    await work();
    if (this.#metrics) await this.drain();
    await this.#syncDatastore();
    const after = await this.totals();
    return Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]));
  }

  drain() {
    return this.box.must(FOREBAY, 'drain');
  }

  /** One of Forebay's metrics for the disk. */
  async metric(name) {
    return (await scrape(this.#metrics)).values(`disk_${name}`)[0];
  }

  /** Returns once the backlog has reached no new height for this long, because the log is full or destaging keeps up. */
  async untilSteady(seconds) {
    let highestBytes = 0;
    for (let sinceMs = performance.now(); performance.now() - sinceMs < seconds * 1000; await delay(500)) {
      const bytes = this.#metrics ? await this.metric('dirty_bytes') : 0;
      if (bytes > highestBytes + STEADY_PART * this.settings.poolBytes)
        [highestBytes, sinceMs] = [bytes, performance.now()];
    }
  }

  async #serve() {
    const { box } = this;
    const { order, poolBytes, flags } = this.settings;
    // As under a VM, qemu-nbd bypasses the page cache and syncs only when its guest flushes.
    if (order === 'direct')
      return box.listening(
        'nbd.sock',
        'qemu-nbd',
        '-t',
        '-f',
        'raw',
        '--cache=none',
        '-k',
        box.path('nbd.sock'),
        IMAGE,
      );
    const pool = ['--staging', 'pool', '--staging-size', String(poolBytes)];
    const server = await box.serve(IMAGE, ...pool, '--order', order, '--metrics', '127.0.0.1:0', ...flags);
    this.#metrics = await metricsAddress(server);
    return server;
  }

  #syncDatastore() {
    return this.box.must('sync', '--file-system', IMAGE);
  }

  async #askDisk(message) {
    this.#disk.process.send(message);
    return (await once(this.#disk.process, 'message'))[0];
  }
}
