import { Catalog } from '../../src/catalog/catalog.js';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { lockDisk, storedLog } from '../../src/staging/location.js';
import { openDisk } from '../../src/staging/open.js';
import { discardStaged } from '../../src/staging/salvage.js';
import { sleep } from '../../src/util/clock.js';
import { IoError } from '../../src/util/errors.js';
import { MiB } from '../../src/util/units.js';
import { Medium } from '../fakes/medium.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedDevice, throwIfFailed } from '../fakes/simulated-device.js';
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

/** Calls on a journal's name have the target `journal`, and calls on its contents the target `image`. */
function journalDriver(process, journals) {
  const change = async (operation, effect) => {
    throwIfFailed(await process.reach(operation, 'journal'));
    effect();
    await process.step('journal');
  };
  return {
    async openImage(path) {
      throwIfFailed(await process.reach('open', 'journal'));
      if (!journals.has(path)) throw new IoError('ENOENT', `there is no ${path}`);
      return new SimulatedDevice(process, journals.get(path));
    },
    createImage: (path, sizeBytes) => change('write', () => journals.set(path, new Medium(Buffer.alloc(sizeBytes)))),
    growImage: (path, sizeBytes) => change('write', () => journals.get(path).grow(sizeBytes)),
    shrinkImage: (path, sizeBytes) =>
      change('shrink', () => (journals.get(path).bytes = journals.get(path).bytes.subarray(0, sizeBytes))),
    removeImage: (path) => change('remove', () => journals.delete(path)),
  };
}

/** A simulated host with a catalog, a pool and one image, on which the real engine runs. */
export class Machine {
  clock = new VirtualClock();
  volume = new Volume();
  /** The journals on the datastore, by path. */
  journals = new Map();
  faults = () => undefined;
  onStep = () => {};
  /** Fails the run, unless a test expects a bug. */
  onBug = (error) =>
    this.clock.after(0, () => {
      throw error;
    });
  messages = [];
  copyStepBytes = undefined;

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
      copyStepBytes: this.copyStepBytes,
    };
    this.place = { catalog: new Catalog(this.env, '/catalog'), key: 'vm', name: 'vm', commandArguments: 'vm.raw' };
    this.device = new SimulatedDevice(process, this.image);
    this.journalPlace = { driver: journalDriver(process, this.journals), prefix: 'batch.' };
    return this;
  }

  async open(options = {}) {
    const { env, place, device } = this.boot();
    const lock = await lockDisk(env, place);
    try {
      this.disk = await openDisk(env, place, device, { journal: this.journalPlace, ...this.options, ...options });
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
    this.journals = this.#journalsAfterPowerCut(this.random);
  }

  /** Another machine, with what this one's storage could hold after a power cut now. */
  forkAfterPowerCut(seed) {
    const fork = new Machine(seed, Buffer.alloc(0), this.options);
    fork.volume = this.volume.afterPowerCut(fork.random, true);
    fork.image = this.image.afterPowerCut(fork.random, false, true);
    fork.journals = this.#journalsAfterPowerCut(fork.random);
    return fork;
  }

  #journalsAfterPowerCut(random) {
    return new Map([...this.journals].map(([path, medium]) => [path, medium.afterPowerCut(random, true)]));
  }

  /** Does what `forebay recover --discard-staged` does for an operator. Without `poolPath`, the pool is lost. */
  async discardStaged(poolPath) {
    const { device, env, journalPlace, place } = this.boot();
    const entry = await place.catalog.read(place.key);
    if (!entry) return undefined;
    const writer = RecordWriter.underLock(place.catalog, entry);
    const log = poolPath && storedLog(entry.record, poolPath);
    return discardStaged(env, place, writer, log, journalPlace, (work) => work(device));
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
