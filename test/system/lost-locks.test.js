import { expect } from 'chai';
import koffi from 'koffi';
import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, renameSync, writeFileSync } from 'node:fs';
import { StandaloneDisk } from '../../src/standalone/standalone-disk.js';
import { DEFAULT_SETTINGS, openStandalone } from '../../src/engine/locked-disk.js';
import { FileDevice } from '../../src/datastore/file-device.js';
import { MiB } from '../../src/util/units.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const dup2 = koffi.load(null).func('int dup2(int, int)');
const SHARING = { diskId: 'ab'.repeat(16) };
const block = (byte) => Buffer.alloc(4096, byte);

describe('an image whose locks were lost with an NFS lease', () => {
  let box;
  let deadFd;
  let path;
  eachInSandbox((sandbox) => (box = sandbox));

  beforeEach(async () => {
    const { env } = process;
    process.env = box.env;
    box.defer(() => (process.env = env));
    writeFileSync((path = box.path('vm.raw')), Buffer.alloc(MiB, 7));
    await box.mountSmall('dead', '16M');
    writeFileSync(box.path('dead/file'), Buffer.alloc(MiB));
    deadFd = openSync(box.path('dead/file'), 'r+');
    box.defer(() => closeSync(deadFd));
    await box.asRoot('xfs_io', '-x', '-c', 'shutdown', 'dead');
  });

  /** As on NFS, this process's locks on these files end, and its descriptors for them give EIO for good. */
  function expireLease(isLocked = (name) => name === path) {
    for (const fd of readdirSync('/proc/self/fd')) {
      try {
        if (isLocked(readlinkSync(`/proc/self/fd/${fd}`))) dup2(deadFd, Number(fd));
      } catch (error) {
        if (error.code !== 'ENOENT') throw error;
      }
    }
  }

  async function open(sharing = SHARING) {
    const image = await FileDevice.open(path, sharing);
    box.defer(() => image.close());
    return image;
  }

  async function serve() {
    const place = await StandaloneDisk.find(quietEnvironment, { image: path });
    const { device, control } = await openStandalone(quietEnvironment, place, {
      ...DEFAULT_SETTINGS,
      capacityBytes: 16 * MiB,
    });
    box.defer(() => control.close().catch(() => {}));
    return device;
  }

  it('is opened and locked again by a server, which drains into it and shows its guest no error', async () => {
    const disk = await serve();
    await disk.write(0, block(1));
    expireLease();
    expect((await disk.read(8192, 4096)).equals(block(7))).to.equal(true);
    await disk.destager.drain();
    expect(readFileSync(path).subarray(0, 4096).equals(block(1))).to.equal(true);
    expect((await box.run('qemu-io', '-f', 'raw', '-c', 'write 0 512', path)).stderr).to.match(/lock/);
  });

  it('takes no write from a server whose disk another process has had meanwhile', async () => {
    const disk = await serve();
    await disk.write(0, block(1));
    expireLease((name) => name === path || /lock$/.test(name));
    await box.must(FOREBAY, 'recover', path);
    await box.qemuIo(path, 'write -P 2 0 4k');
    disk.destager.drain().catch(() => {});
    await waitFor('the refusal', () => /another process has had disk/.test(disk.destager.failure));
    // Each time that the server tries to open the image again, it holds the image's lock for a moment.
    await waitFor('the image to be free', () =>
      box.qemuIo(path, 'read -P 2 0 4k').then(
        () => true,
        () => false,
      ),
    );
    for (const request of [() => disk.write(0, block(3)), () => disk.read(0, 4096)])
      expect((await failureOf(request())).message).to.match(/another process has had disk/);
  });

  it('is opened again after a round that ended without a flush, and reports that round as lost', async () => {
    const image = await open();
    const lost = await image.tryLockRound();
    await image.write(0, block(1));
    await lost.release();
    expireLease();
    expect((await image.read(8192, 4096)).equals(block(7))).to.equal(true);
    const lock = await image.tryLockRound();
    expect((await failureOf(image.flush())).message).to.match(/may have taken earlier ones/);
    await image.flush();
    await lock.release();
  });

  it('takes no more of the round whose lock was lost, and has the next round repeat it', async () => {
    const image = await open();
    const lost = await image.tryLockRound();
    await image.write(0, block(1));
    expireLease();
    for (let tries = 0; tries < 2; tries++)
      expect(await failureOf(image.write(4096, block(2)))).to.include({ code: 'EIO' });
    await lost.release();

    const lock = await image.tryLockRound();
    expect(await (await open()).tryLockRound()).to.equal(undefined);
    await image.write(4096, block(2));
    expect((await failureOf(image.flush())).message).to.match(/may have taken earlier ones/);
    await image.flush();
    await lock.release();
  });

  it('is not swapped for another file that has its name', async () => {
    const image = await open();
    expireLease();
    writeFileSync(box.path('other.raw'), Buffer.alloc(MiB));
    renameSync(box.path('other.raw'), path);
    expect(await failureOf(image.read(0, 4096))).to.include({ code: 'EIO' });
  });

  it('is left to a program that has taken it meanwhile, and taken back afterwards', async () => {
    const image = await open();
    expireLease();
    const other = await FileDevice.open(path);
    expect((await failureOf(image.read(0, 4096))).message).to.match(/in use by another program/);
    await other.close();
    expect((await image.read(0, 4096)).equals(block(7))).to.equal(true);
  });
});
