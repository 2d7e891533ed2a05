import { expect } from 'chai';
import { writeFileSync } from 'node:fs';
import { DEFAULT_SETTINGS, openStandalone } from '../../src/engine/locked-disk.js';
import { StandaloneDisk } from '../../src/standalone/standalone-disk.js';
import { MiB } from '../../src/util/units.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const block = (byte) => Buffer.alloc(4096, byte);

describe('a standalone disk that meets a bug', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('fails the write, reports the bug, gives up its lock, and is opened again with what it acknowledged', async () => {
    const { env: variables } = process;
    process.env = box.env;
    box.defer(() => (process.env = variables));
    writeFileSync(box.path('vm.raw'), Buffer.alloc(MiB));
    let bug;
    const { files } = quietEnvironment;
    const open = async (path, mode) => {
      const file = await files.open(path, mode);
      const write = (...given) => (bug ? Promise.reject(bug) : file.write(...given));
      return new Proxy(file, { get: (_, key) => (key === 'write' ? write : (file[key]?.bind?.(file) ?? file[key])) });
    };
    const env = { ...quietEnvironment, files: Object.create(files, { open: { value: open } }) };
    const location = await StandaloneDisk.find(env, { image: box.path('vm.raw') });
    const settings = { ...DEFAULT_SETTINGS, capacityBytes: 16 * MiB };
    const reported = [];
    const first = await openStandalone(env, location, settings, (error) => reported.push(error));
    await first.device.write(0, block(1));

    bug = new TypeError('a planted bug');
    await failureOf(first.device.write(4096, block(2)));
    await first.control.close();
    expect(reported).to.deep.equal([bug]);
    expect((await location.readStaged()).record.epochs.at(-1).end).to.equal(null);

    const second = await openStandalone(quietEnvironment, location, settings);
    box.defer(() => second.control.close());
    expect((await second.device.read(0, 4096)).equals(block(1))).to.equal(true);
  });
});
