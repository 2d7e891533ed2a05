import { Catalog } from '../../src/catalog/catalog.js';
import { lockDisk } from '../../src/staging/location.js';
import { openDisk } from '../../src/staging/open.js';
import { sleep } from '../../src/util/clock.js';
import { MiB } from '../../src/util/units.js';
import { Medium } from '../fakes/medium.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedDevice } from '../fakes/simulated-device.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { Volume } from '../fakes/volume.js';

export const HOUR_MS = 3_600_000;

const DEFAULTS = {
  cluster: 'test',
  owner: { host: 'a', pid: 1 },
  imageName: 'image',
  poolPath: '/pool',
  capacityBytes: MiB,
  windowMs: HOUR_MS,
  maxAgeMs: 4 * HOUR_MS,
  order: 'fifo',
  ioTimeoutMs: 30_000,
};

/** A simulated host with a catalog, a pool and one image, on which the real engine runs. */
export class Machine {
  clock = new VirtualClock();
  volume = new Volume();
  faults = () => undefined;
  onStep = () => {};
  /** Fails the run, unless a test expects a bug. */
  onBug = (error) =>
    this.clock.after(0, () => {
      throw error;
    });
  messages = [];

  constructor(seed, imageBytes, options = {}) {
    this.random = new SeededRandom(seed);
    this.image = new Medium(Buffer.from(imageBytes));
    this.options = { ...DEFAULTS, ...options };
  }

  /** Starts a process, without opening the disk. */
  boot() {
    const process = new SimulatedProcess(this.clock, this.random, (...call) => this.faults(...call));
    process.onStep = () => this.onStep();
    const log = (fields, message) => this.messages.push(message);
    this.process = process;
    this.env = {
      files: new SimulatedFiles(process, this.volume),
      clock: process,
      logger: { debug: log, info: log, warn: log, error: log },
      randomId: () => this.random.bytes(16).toString('hex'),
      onBug: (error) => this.onBug(error),
    };
    this.place = { catalog: new Catalog(this.env, '/catalog'), key: 'vm', name: 'vm', commandArguments: 'vm.raw' };
    this.device = new SimulatedDevice(process, this.image);
    return this;
  }

  async open(options = {}) {
    const { env, place, device } = this.boot();
    const lock = await lockDisk(env, place);
    try {
      this.disk = await openDisk(env, place, device, { ...this.options, ...options });
    } catch (error) {
      await lock.release();
      throw error;
    }
    this.close = () => this.disk.close().finally(() => lock.release());
    return this.disk;
  }

  kill() {
    this.process.isAlive = false;
  }

  cutPower() {
    this.kill();
    this.volume = this.volume.afterPowerCut(this.random);
    this.image = this.image.afterPowerCut(this.random, false);
  }

  /** Another machine, with what this one's storage could hold after a power cut now. */
  forkAfterPowerCut(seed) {
    const fork = new Machine(seed, Buffer.alloc(0), this.options);
    fork.volume = this.volume.afterPowerCut(fork.random, true);
    fork.image = this.image.afterPowerCut(fork.random, false, true);
    return fork;
  }

  run(work) {
    return this.clock.run(work());
  }

  sleep(ms) {
    return sleep(this.clock, ms);
  }

  /** The files whose paths match, as [path, medium]. */
  files(pattern) {
    return [...this.volume.names].filter(([path, node]) => node !== 'directory' && pattern.test(path)).sort();
  }
}
