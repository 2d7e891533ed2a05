import { expect } from 'chai';
import { StandaloneDisk } from '../../src/standalone/standalone-disk.js';
import { DEFAULT_SETTINGS, openStandalone } from '../../src/engine/locked-disk.js';
import { spreadOver, unspanned } from '../../src/catalog/page-map.js';
import { systemClock } from '../../src/util/clock.js';
import { FileDevice } from '../../src/datastore/file-device.js';
import { KiB, MiB } from '../../src/util/units.js';
import { ForwardedDevice } from '../../src/nbd/forwarded-device.js';
import { connectTo } from '../../src/nbd/link.js';
import { RemoteDevice } from '../../src/datastore/remote-device.js';
import { Medium } from '../fakes/medium.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SeededRandom } from '../fakes/random.js';
import { SimulatedDevice } from '../fakes/simulated-device.js';
import { SpannedImage } from '../../src/datastore/spanned-image.js';
import { Cluster } from '../support/cluster.js';
import { describeOnEachEngine } from '../support/engines.js';
import { quietEnvironment } from '../support/nbd.js';
import { Sandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const SIZE = 2 * MiB;

async function remote(box, starting) {
  await starting;
  return RemoteDevice.open(quietEnvironment, { address: { path: box.path('nbd.sock') }, exportName: '' }, 10_000);
}

async function staged(box, settings) {
  const place = await StandaloneDisk.find(quietEnvironment, { image: box.path('image') });
  const { device, control } = await openStandalone(quietEnvironment, place, { ...DEFAULT_SETTINGS, ...settings });
  box.defer(() => control.close());
  return device;
}

const DEVICES = {
  'a raw file': (box) => FileDevice.open(box.path('image')),
  'a block device with 4 KiB sectors': async (box) =>
    FileDevice.open(await box.loopDevice('image', '--sector-size=4096')),
  'an image in three files': async (box) => {
    const parts = ['image', 'two', 'three'].map((name) => ({ datastore: name, image: box.path(name) }));
    await box.must('truncate', '-s', String(SIZE), 'two', 'three');
    return SpannedImage.open(spreadOver(unspanned(parts[0]), parts, SIZE / 3), ({ image }) => FileDevice.open(image));
  },
  'a simulated device': () =>
    new SimulatedDevice(
      new SimulatedProcess(systemClock, new SeededRandom(1), () => {}),
      new Medium(Buffer.alloc(SIZE)),
    ),
  'a staged disk that holds everything back': (box) => staged(box, { capacityBytes: 256 * MiB }),
  'a staged disk that destages all the time': (box) =>
    staged(box, { capacityBytes: MiB, windowMs: 100, order: 'coalesce' }),
  'an export of forebay serve': (box) => remote(box, box.serve('image', '--staging-size', '8M')),
  'a disk that an agent forwards to': async (box) => {
    const cluster = new Cluster(box);
    await cluster.start('a');
    await cluster.must('a', 'disk', 'add', 'vm', '--image', 'image');
    await cluster.qemuIo('a', 'vm', 'write -z 0 512');
    const exportName = `vm/a/${(await cluster.record('vm')).shared.writer.term}`;
    return ForwardedDevice.open(quietEnvironment, connectTo({ path: box.path('a.sock') }), exportName, 10_000);
  },
  'an export of qemu-nbd': (box) =>
    remote(
      box,
      box.listening('nbd.sock', 'qemu-nbd', '-t', '-f', 'raw', '--discard=unmap', '-k', box.path('nbd.sock'), 'image'),
    ),
  'an export that insists on 4 KiB to 64 KiB requests': (box) =>
    remote(
      box,
      box.nbdkit(
        'nbd.sock',
        '--filter=blocksize-policy',
        'file',
        'image',
        ...['minimum=4K', 'preferred=4K', 'maximum=64K', 'error-policy=error'].map((it) => `blocksize-${it}`),
        '--filter=nozero',
      ),
    ),
  'an export with no structured replies and no zeroing': (box) =>
    remote(box, box.nbdkit('nbd.sock', '--no-sr', '--filter=nozero', 'file', 'image')),
  'an export that knows only EXPORT_NAME': (box) =>
    remote(box, box.nbdkit('nbd.sock', '--mask-handshake=0', 'file', 'image')),
};

for (const [name, open] of Object.entries(DEVICES)) {
  describeOnEachEngine(`the BlockDevice contract, for ${name}`, () => {
    const random = new SeededRandom(1);
    const expected = Buffer.alloc(SIZE);
    let box, device;

    const write = (offset, length) => {
      const data = Buffer.alloc(length, random.bytes(251));
      expected.set(data, offset);
      return device.write(offset, data).then(() => data.fill(0xee));
    };
    const clear = (kind, offset, length) => {
      expected.fill(0, offset, offset + length);
      return device[kind](offset, length);
    };
    const expectContents = async (offset = 0, length = SIZE) => {
      const data = await device.read(offset, length);
      expect(data.equals(expected.subarray(offset, offset + length)), `${length} bytes at ${offset}`).to.equal(true);
    };

    before(async () => {
      box = new Sandbox();
      await box.must('truncate', '-s', String(SIZE), 'image');
      device = await open(box);
      box.defer(() => device.close());
    });
    after(() => box.close());

    it('has its size, and starts as zeroes', async () => {
      expect(device.sizeBytes).to.equal(SIZE);
      await expectContents();
    });

    it('reads back writes, zeroes and trims at any alignment', async () => {
      await write(SIZE - 1, 1);
      for (let step = 0; step < 150; step++) {
        const length = 1 + random.below(random.pick([10, 5000, 200 * KiB]));
        const offset = random.below(SIZE - length);
        const kind = random.pick(['write', 'write', 'zero', 'trim']);
        await (kind === 'write' ? write(offset, length) : clear(kind, offset, length));
        if (step % 20 === 0) await device.flush();
        await expectContents(Math.max(offset - 700, 0), length);
      }
      await expectContents();
    });

    it('keeps neighbours in one block apart when they are written at once', async () => {
      await Promise.all(Array.from({ length: 60 }, (_, i) => write(4000 + i * 101, 101)));
      await expectContents();
    });

    it('gives each of many reads at once its own data', async () => {
      await write(0, SIZE);
      await Promise.all(
        Array.from({ length: 200 }, () => expectContents(random.below(SIZE - 9000), 1 + random.below(9000))),
      );
    });

    it('takes empty ranges, and refuses those past the end without a change', async () => {
      await Promise.all([write(SIZE, 0), clear('zero', 5, 0), clear('trim', 5, 0), expectContents(SIZE, 0)]);
      const refused = [
        device.write(SIZE - 1, Buffer.alloc(2)),
        ...['read', 'zero', 'trim', 'extents'].map((call) => device[call](SIZE - 1, 2, 1)),
      ];
      for (const error of await Promise.all(refused.map(failureOf))) expect(error.code).to.equal('EINVAL');
      await expectContents();
    });

    it('maps itself without calling any data zero', async () => {
      await clear('trim', MiB, MiB);
      await write(MiB + 300 * KiB + 1, 3);
      for (const limit of [1, 3, 100]) {
        for (let at = 77; at < SIZE;) {
          const extents = await device.extents(at, SIZE - at, limit);
          expect(extents.length).to.be.within(1, limit);
          for (const { length, zero } of extents) {
            expect(length).to.be.within(1, SIZE - at);
            if (zero) expect(expected.subarray(at, at + length).some(Boolean), `zeroes at ${at}`).to.equal(false);
            at += length;
          }
        }
      }
    });
  });
}
