import { expect } from 'chai';
import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { checkMounted } from '../../src/datastore/known-mounts.js';
import { FileDevice } from '../../src/datastore/file-device.js';
import { areDifferent, identifyDevice } from '../../src/datastore/image-identity.js';
import { MiB } from '../../src/util/units.js';
import { expectRefusal, leaveStaged } from '../support/commands.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const SHARING = { diskId: 'ab'.repeat(16) };

describe('storage that is not what it was', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const move = (from, to) => renameSync(box.path(from), box.path(to));

  it('refuses a block device that has taken the name of another of its size', async () => {
    await box.must('truncate', '-s', '1M', 'a', 'b');
    const [device] = [await box.loopDevice('a'), await box.loopDevice('b')];
    const args = [device, '--staging', 'ssd'];
    await leaveStaged(box, ...args);
    move('a.device', 'aside');
    move('b.device', 'a.device');
    await expectRefusal(box, 1, /another device than.*--image-moved.*--discard-staged/s, 'recover', ...args);
    expect(readFileSync(box.path('b')).equals(Buffer.alloc(MiB))).to.equal(true);

    // The right disk is taken under any device number.
    rmSync(box.path('a.device'));
    await box.loopDevice('a');
    await box.must(FOREBAY, 'recover', ...args);
    await box.qemuIo('a', 'read -P 0xa3 16k 4k');
  });

  it('tells devices apart by the ids that the kernel shows, and partitions by their disk and start', async () => {
    let count = 0;
    const identity = async (files, partition = '') => {
      const directory = box.path(`sys${count++}`);
      for (const [name, text] of Object.entries(files)) {
        mkdirSync(`${directory}/${name}`.replace(/[^/]+$/, ''), { recursive: true });
        writeFileSync(`${directory}/${name}`, `${text}\n`);
      }
      return identifyDevice(`${directory}/${partition}`);
    };
    const devices = [
      [{}],
      ...['dm/uuid', 'md/uuid', 'wwid', 'device/wwid', 'serial'].flatMap((it) => [[{ [it]: 'a' }], [{ [it]: 'b' }]]),
      [{ wwid: 'a', 'p/start': 2048 }, 'p'],
      [{ wwid: 'a', 'p/start': 4096 }, 'p'],
      [{ wwid: 'b', 'p/start': 2048 }, 'p'],
    ];
    const all = () => Promise.all(devices.map((device) => identity(...device)));
    const [before, after] = [await all(), await all()];
    for (const [i, first] of before.entries())
      for (const [j, second] of after.entries()) expect(areDifferent(first, second), first + second).to.equal(i !== j);
    const renamed = await Promise.all(['old', 'new'].map((it) => identity({ 'dm/uuid': 'LVM-a', 'dm/name': it })));
    expect(areDifferent(...renamed)).to.equal(false);
    const throughMultipath = await identity({ 'dm/uuid': 'part1-mpath-a' });
    expect(throughMultipath).not.to.include('start=');
  });

  it('knows a file after a remount, and not a new one that has its name and inode number', async () => {
    const datastore = await box.mountSmall('slow', '16M');
    const path = box.path('slow/vm.raw');
    const identity = async () => {
      const image = await FileDevice.open(path, SHARING);
      await image.close();
      return image.identities[path];
    };
    writeFileSync(path, 'a');
    const first = await identity();
    await datastore.whileUnmounted(async () => {});
    expect(areDifferent(first, await identity())).to.equal(false);
    rmSync(path);
    writeFileSync(path, 'a');
    expect(areDifferent(first, await identity())).to.equal(true);
  });

  it('makes no blank image or pool under a mount point after a clean stop, and does on the mount', async () => {
    const [datastore, pool] = [await box.mountSmall('slow', '16M'), await box.mountSmall('ssd', '64M')];
    const args = ['slow/vm.raw', '--size', '1M', '--staging', 'ssd/pool', '--staging-size', '16M'];
    await (await box.serve(...args)).stop();
    for (const [name, mount] of Object.entries({ slow: datastore, ssd: pool })) {
      await mount.whileUnmounted(async () => {
        await expectRefusal(box, 1, new RegExp(`nothing is mounted at \\S+/${name},.*Mount it`, 's'), 'serve', ...args);
        expect(readdirSync(box.path(name))).to.deep.equal([]);
      });
    }
    await box.asRoot('mount', '-t', 'tmpfs', 'wrong', 'slow');
    await expectRefusal(box, 1, /another file system is mounted at/, 'serve', ...args).finally(() =>
      box.asRoot('umount', 'slow'),
    );
    for (const name of ['vm.raw', 'vm.raw.forebay']) rmSync(box.path('slow', name), { recursive: true });
    await box.serve(...args);
  });

  it('starts nothing new under a mount point that fstab lists', async () => {
    const listed = box.path('my disks').replace(' ', '\\040');
    writeFileSync(box.path('fstab'), `# /dev/old ${box.directory} ext4\n\n/dev/slow\t${listed}/ ext4 nofail 0 2\n`);
    const check = (directory, isNew) => checkMounted(quietEnvironment, box.path(directory), isNew, box.path('fstab'));
    expect((await failureOf(check('my disks/vms', true))).message).to.match(/nothing is mounted at .*my disks, which/);
    await check('my disks/vms', false);
    await check('my disks too', true);
    writeFileSync(box.path('fstab'), `${listed} ${listed} none bind,noexec\n`);
    await check('my disks/vms', true);
  });

  it('fails the flush of a file that NFS has renamed in place of removing it, and not after a plain rename', async () => {
    writeFileSync(box.path('vm.raw'), Buffer.alloc(MiB));
    const image = await FileDevice.open(box.path('vm.raw'));
    box.defer(() => image.close());
    move('vm.raw', 'renamed.raw');
    await image.flush();
    move('renamed.raw', '.nfs000000000012d68700000001');
    expect((await failureOf(image.flush())).message).to.match(/was deleted or replaced/);
    await box.must('ln', '.nfs000000000012d68700000001', 'vm.raw');
    await image.flush();
  });
});
