import { expect } from 'chai';
import { readdirSync, renameSync, rmSync, statSync } from 'node:fs';
import { MiB } from '../../src/util/units.js';
import { expectRefusal, leaveStaged, onTerminal } from '../support/commands.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe('an image and its staged writes', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const expectFailure = (...args) => expectRefusal(box, ...args);
  const json = async (...args) => JSON.parse((await box.forebay(...args, '--json')).stdout);
  const move = (from, to) => renameSync(box.path(from), box.path(to));
  const discard = (...args) => box.must(FOREBAY, 'recover', '--discard-staged', '--yes', ...args);
  const expectRecovered = async (image, ...args) => {
    await box.must(FOREBAY, 'recover', image, ...args);
    await box.qemuIo(image, 'read -P 0xa3 16k 4k');
  };
  const copyDisk = async (from, to) => {
    for (const suffix of ['', '.forebay']) await box.must('cp', '-a', from + suffix, to + suffix);
  };

  it('refuses a second server, a recovery and a taken address while a disk is served', async () => {
    const server = await box.serve('vm.raw', '--size', '1M');
    await box.qemuIo(box.uri(), 'write -P 1 0 4k');
    const served = new RegExp(`already being served by process ${server.process.pid}`);
    await expectFailure(1, served, 'serve', 'vm.raw', '--staging', 'elsewhere');
    await expectFailure(1, served, 'recover', 'vm.raw', '--discard-staged', '--yes');
    await box.must('ln', 'vm.raw', 'hard.raw');
    await expectFailure(1, /has staged writes in .*vm.raw.forebay/, 'serve', 'hard.raw');
    rmSync(box.path('state'), { recursive: true });
    await expectFailure(1, /in use by another program/, 'serve', 'hard.raw');
    await expectFailure(1, /cannot listen.*in use/, 'serve', 'other.raw', '--size', '1M', '--listen', 'unix:nbd.sock');
    await expectFailure(1, /cannot listen/, 'serve', 'other.raw', '--listen', 'unix:vm.raw');
    await box.qemuIo(box.uri(), 'read -P 1 0 4k');
    expect(statSync(box.path('vm.raw')).size).to.equal(MiB);
  });

  it('refuses a missing pool, another pool, and a missing or resized image, and destroys nothing', async () => {
    await leaveStaged(box, 'vm.raw', '--size', '1M', '--staging', 'ssd');
    await (await box.serve('other.raw', '--size', '1M', '--staging', 'other')).stop();
    await expectFailure(1, /holds a different pool/, 'serve', 'vm.raw', '--staging', 'other');
    renameSync(box.path('ssd'), box.path('moved'));
    await expectFailure(1, /holds no pool.*--discard-staged/s, 'serve', 'vm.raw');
    await expectFailure(2, /exists and has 1 MiB/, 'serve', 'vm.raw', '--size', '2M');
    renameSync(box.path('vm.raw'), box.path('away.raw'));
    await expectFailure(1, /image .* is missing/, 'serve', 'vm.raw', '--size', '1M', '--staging', 'moved');
    await box.must('truncate', '-s', '2M', 'vm.raw');
    await expectFailure(1, /now has 2097152/, 'serve', 'vm.raw', '--staging', 'moved', '--image-moved');
    renameSync(box.path('away.raw'), box.path('vm.raw'));
    expect(await json('recover', 'vm.raw', '--staging', 'moved')).to.include({ drainedBytes: 3 * 4096 });
    await box.qemuIo('vm.raw', 'read -P 0xa3 16k 4k');
    rmSync(box.path('moved'), { recursive: true });
    await box.serve('vm.raw');
  });

  it("notices that a device's staging directory is unmounted or mistyped, and asks before giving writes up", async () => {
    await box.must('truncate', '-s', '1M', 'backing');
    const device = await box.loopDevice('backing');
    await leaveStaged(box, device, '--staging', 'ssd');
    await expectFailure(1, /has staged writes in .*ssd\. /, 'serve', device, '--staging', 'typo');
    rmSync(box.path('ssd'), { recursive: true });
    await expectFailure(
      1,
      /that directory is missing or no longer lists the disk/,
      'serve',
      device,
      '--staging',
      'ssd',
    );
    const discard = ['recover', '--discard-staged', device, '--staging', 'ssd'];
    await expectFailure(2, /Add --yes/, ...discard);
    for (const [answer, status] of [
      ['n', 1],
      ['y', 0],
    ]) {
      const asking = box.start(...onTerminal(...discard));
      await asking.until('it asked', () => asking.stdout.includes('[y/N]'));
      asking.process.stdin.write(`${answer}\r`);
      expect((await asking.ended).status).to.equal(status);
    }
    await box.serve(device, '--staging', 'ssd');
    await box.qemuIo(box.uri(), 'read -P 0 0 4k');
  });

  it('keeps a copied disk apart from its original in a shared pool', async () => {
    await (await box.serve('vm.raw', '--size', '1M', '--staging', 'ssd')).stop();
    await copyDisk('vm.raw', 'clean.raw');
    await leaveStaged(box, 'vm.raw', '--staging', 'ssd');
    await (await box.serve('clean.raw', '--staging', 'ssd')).stop();

    await copyDisk('vm.raw', 'dirty.raw');
    await expectFailure(1, /was copied .*belongs to .*vm.raw.forebay/, 'serve', 'dirty.raw', '--image-moved');
    await discard('dirty.raw');
    await (await box.serve('dirty.raw', '--staging', 'ssd')).stop();
    await expectRecovered('vm.raw');
  });

  it("lets no backup of an image and its catalog have the original's log", async () => {
    await leaveStaged(box, 'vm.raw', '--size', '1M', '--staging', 'ssd');
    await copyDisk('vm.raw', 'backup.raw');
    for (const suffix of ['', '.forebay']) move(`vm.raw${suffix}`, `moved.raw${suffix}`);
    await expectFailure(1, /is another file than/, 'recover', 'backup.raw');
    const server = await box.serve('moved.raw');
    await expectFailure(1, /belongs to .*moved.raw/, 'recover', 'backup.raw', '--image-moved');
    await discard('backup.raw');
    await server.kill();
    await expectRecovered('moved.raw');
  });

  it('says that a device is missing, and can give its writes up', async () => {
    await box.must('truncate', '-s', '1M', 'backing');
    await box.must('ln', '-s', await box.loopDevice('backing'), 'volume');
    await leaveStaged(box, 'volume', '--staging', 'ssd');
    rmSync(box.path('volume'));
    await expectFailure(1, /its image .*volume is missing/, 'serve', 'volume', '--staging', 'ssd');
    await discard('volume', '--staging', 'ssd');
    expect(readdirSync(box.path('ssd/logs/default'))).to.deep.equal([]);
  });

  it('follows an image that is moved or copied together with its catalog and pool', async () => {
    await box.must('mkdir', 'a');
    await leaveStaged(box, 'a/vm.raw', '--size', '1M');
    await box.must('cp', '-a', 'a', 'copy');
    move('a', 'b');
    for (const image of ['copy/vm.raw', 'b/vm.raw']) await expectRecovered(image);
    expect(readdirSync(box.path('state/forebay'))).to.deep.equal([]);
  });

  it('refuses an image that was renamed alone, replaced, or parted from its catalog', async () => {
    await leaveStaged(box, 'vm.raw', '--size', '1M');
    move('vm.raw', 'new.raw');
    await expectFailure(1, /has staged writes in .*vm.raw.forebay.*move that directory/s, 'serve', 'new.raw');
    await expectFailure(1, /has staged writes in/, 'recover', 'new.raw');
    await box.must('cp', 'new.raw', 'vm.raw');
    rmSync(box.path('new.raw'));
    await expectFailure(1, /is another file than.*--image-moved/s, 'serve', 'vm.raw');
    await (await box.serve('vm.raw', '--image-moved')).kill();
    move('vm.raw.forebay', 'aside');
    await expectFailure(1, /that directory is missing or no longer lists the disk/, 'serve', 'vm.raw');
    move('aside', 'vm.raw.forebay');
    await expectRecovered('vm.raw');
  });

  it('makes no blank disk on a bare mount point, and does where the old one was deleted with its log', async () => {
    const datastore = await box.mountSmall('slow', '16M');
    const args = ['slow/vm.raw', '--size', '1M', '--staging', 'ssd'];
    await leaveStaged(box, ...args);
    await datastore.whileUnmounted(() => expectFailure(1, /Mount it/, 'serve', ...args));
    for (const name of ['vm.raw', 'vm.raw.forebay']) rmSync(box.path('slow', name), { recursive: true });
    await expectFailure(1, /has staged writes.*--discard-staged/s, 'serve', ...args);
    rmSync(box.path('ssd'), { recursive: true });
    await box.serve(...args);
    await box.qemuIo(box.uri(), 'read -P 0 0 4k');
  });

  it("gives up no other disk's writes, and never replays those that were given up", async () => {
    await box.must('truncate', '-s', '1M', 'vm.raw');
    await box.nbdkit('slow.sock', 'file', 'vm.raw');
    const uri = box.uri('slow.sock');
    await leaveStaged(box, uri, '--staging', 'ssd');
    const discarding = ['recover', '--discard-staged', '--yes'];
    await expectFailure(1, /holds staged writes for/, ...discarding, box.uri('other.sock'), '--staging', 'ssd');
    await expectFailure(1, /has staged writes in .*ssd\. /, ...discarding, uri, '--staging', 'typo');

    move('ssd', 'unmounted');
    await discard(uri, '--staging', 'ssd');
    const server = await box.serve(uri, '--staging', 'spare');
    await box.qemuIo(box.uri(), 'write -P 9 0 4k');
    await server.stop();
    move('unmounted', 'ssd');
    await expectFailure(1, /writes that were given up/, 'recover', uri, '--staging', 'ssd');
    await discard(uri, '--staging', 'ssd');
    await box.serve(uri, '--staging', 'ssd');
    await box.qemuIo(box.uri(), 'read -P 9 0 4k');
  });
});
