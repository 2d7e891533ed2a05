import { expect } from 'chai';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { KiB, MiB } from '../../src/util/units.js';
import { Cluster } from '../support/cluster.js';
import { Load } from '../support/load.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('a takeover', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const block = (byte) => Buffer.alloc(4096, byte);
  const hook = (name, script) => {
    writeFileSync(box.path(name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
    return [box.path(name), 'a b; $(c)'];
  };

  /** Stops host a while it holds the image's lock, with most of a round still to be written. */
  async function pauseInRound(settings) {
    const datastore = await box.mountSmall('slow', '64M');
    const cluster = await Cluster.of(box, ['a', 'b'], settings);
    await cluster.create('a', 'vm');
    const client = await cluster.connect('a', 'vm');
    await Promise.all(Array.from({ length: 400 }, (_, i) => client.write(i * 8192, Buffer.alloc(512, 1))));
    await datastore.freeze();
    cluster.ask('a', { command: 'drain', disk: 'vm' }).catch(() => {});
    // Other tests' small file systems have the same inode numbers.
    const { dev, ino } = statSync(box.path('slow/vm.raw'));
    const lock = new RegExp(`WRITE .* 0*${(dev >> 8).toString(16)}:0*${(dev & 0xff).toString(16)}:${ino} 301 301`);
    const isLocked = () => lock.test(readFileSync('/proc/locks', 'utf8'));
    await waitFor('a to stop in a round', async () => {
      if (!isLocked()) return false;
      cluster.signal('a', 'SIGSTOP');
      await delay(100);
      // A round from before the freeze may just have ended.
      return isLocked() || void cluster.signal('a', 'SIGCONT');
    });
    await datastore.thaw();
    await cluster.qemuIo('b', 'vm', 'read -P 1 0 512', 'write -P 2 0 4M');
    return cluster;
  }

  it('loses nothing when owners are killed under load, in the middle of a takeover too, nor when they return', async () => {
    const cluster = await Cluster.of(box, ['a', 'b', 'c'], { destage: { window: '2s' } });
    const load = await Load.create(cluster, 'a', 'vm');
    await load.startOn('a');
    await cluster.agents.a.kill();
    await load.stop();
    cluster.connect('b', 'vm').catch(() => {});
    await waitFor("b's claim", async () => (await cluster.record('vm')).owner.host === 'b');
    await cluster.agents.b.kill();
    load.model.checkOrdered(readFileSync(load.image));
    await load.startOn('c');
    await cluster.start('a', 'b');
    await load.progress();
    await load.finish('a');
    expect(await cluster.disk('b', 'vm')).to.include({ owner: 'c' });
  });

  it('leaves an owner that was paused in the middle of a write nothing to acknowledge or overwrite', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], { destage: { window: '200ms' }, ioTimeout: '2s' });
    await cluster.create('a', 'vm');
    const old = await cluster.connect('a', 'vm');
    await old.write(0, block(1));
    const flood = Array.from({ length: 200 }, (_, i) =>
      old.write(MiB + i * 64 * KiB, Buffer.alloc(64 * KiB, 1)).then(
        () => i,
        () => -1,
      ),
    );
    await flood[20];
    cluster.signal('a', 'SIGSTOP');
    const late = [old.write(0, block(2)), old.read(0, 4096)].map(failureOf);

    const guest = await cluster.connect('b', 'vm');
    await guest.write(0, block(3));
    cluster.signal('a', 'SIGCONT');
    for (const error of await Promise.all(late)) expect(error.message).to.match(/lost the connection/);
    for (const i of await Promise.all(flood))
      if (i >= 0) expect(await guest.read(MiB + i * 64 * KiB, 4096)).to.deep.equal(block(1));
    await cluster.qemuIo('a', 'vm', 'read -P 3 0 4k');
    await cluster.must('a', 'drain');
    expect(readFileSync(box.path('slow/vm.raw')).subarray(0, 4096)).to.deep.equal(block(3));
  });

  it('serves at once while a paused owner is in a destage round, and destages only after that has woken', async () => {
    const cluster = await pauseInRound();
    const draining = cluster.ask('b', { command: 'drain', disk: 'vm' });
    await waitFor('the alert', async () =>
      /host a stopped in the middle/.test((await cluster.disk('b', 'vm')).destageError),
    );
    expect(readFileSync(box.path('slow/vm.raw')).includes(2)).to.equal(false);
    cluster.signal('a', 'SIGCONT');
    await draining;
    await cluster.agents.a.until('it noticed', () => cluster.agents.a.stderr.includes('taken the disk over'));
    expect((await cluster.agents.a.stop()).status).to.equal(0);
    expect(
      readFileSync(box.path('slow/vm.raw'))
        .subarray(0, 4 * MiB)
        .every((byte) => byte === 2),
    ).to.equal(true);
  });

  it('runs fenceCommand for a lock that stays stuck', async () => {
    const cluster = await pauseInRound({ fenceCommand: hook('fence', 'printf "%s|" "$@" >>fenced') });
    const drain = () => cluster.ask('b', { command: 'drain', disk: 'vm' });
    // A drain gives up a few seconds after the hook is due, which may be before this test has killed the host.
    drain().catch(() => {});
    await waitFor('the hook', () => existsSync(box.path('fenced')));
    await cluster.agents.a.kill();
    await drain();
    expect(readFileSync(box.path('fenced'), 'utf8')).to.equal('a b; $(c)|a|');
  });

  it('writes to an NBD datastore only once fenceCommand has succeeded', async () => {
    await box.must('truncate', '-s', '1M', 'vm.raw');
    await box.nbdkit('slow.sock', 'file', 'vm.raw');
    const cluster = await Cluster.of(box, ['a', 'b'], { fenceCommand: hook('fence', 'test -e off') });
    await cluster.must('a', 'disk', 'add', 'vm', '--image', box.uri('slow.sock'));
    expect((await cluster.run('b', 'disk', 'add', 'twin', '--image', box.uri('slow.sock'))).stderr).to.match(
      /image of disk vm/,
    );
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    await cluster.agents.a.kill();
    const draining = cluster.ask('b', { command: 'drain', disk: 'vm' });
    await waitFor('the alert', async () => /fenceCommand failed/.test((await cluster.disk('b', 'vm')).destageError));
    expect(readFileSync(box.path('vm.raw'))[0]).to.equal(0);
    writeFileSync(box.path('off'), '');
    await draining;
    expect(readFileSync(box.path('vm.raw'))[0]).to.equal(1);
  });

  it('fences no host whose agent has restarted, nor the one that it runs on', async () => {
    await box.must('truncate', '-s', '1M', 'vm.raw');
    await box.nbdkit('slow.sock', 'file', 'vm.raw');
    const cluster = await Cluster.of(box, ['a', 'b'], {
      hostId: 'b',
      fenceCommand: hook('fence', 'echo "$2" >>fenced; false'),
    });
    await cluster.must('a', 'disk', 'add', 'vm', '--image', box.uri('slow.sock'));
    await cluster.agents.a.kill();
    await cluster.qemuIo('b', 'vm', 'write -P 1 0 4k');
    await cluster.start('a');
    await cluster.must('b', 'drain');
    await cluster.qemuIo('b', 'vm', 'write -P 2 0 4k');
    await Promise.all([cluster.agents.a.stop(), cluster.agents.b.kill()]);
    await box.must(FOREBAY, 'recover', '--config', cluster.file);
    expect(readFileSync(box.path('vm.raw'))[0]).to.equal(2);
    expect(readFileSync(box.path('fenced'), 'utf8')).to.match(/^(a\n)+$/);
  });

  it('has one winner when two agents race, and the other forwards to it', async () => {
    const cluster = await Cluster.of(box, ['a', 'b', 'c']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    const { epoch } = await cluster.record('vm');
    await box.must('mkdir', 'ssd/hosts/test/stray');
    await cluster.agents.a.kill();
    const [b, c] = await Promise.all(['b', 'c'].map((id) => cluster.connect(id, 'vm')));
    expect((await cluster.record('vm')).epoch).to.equal(epoch + 1);
    await b.write(4096, block(2));
    expect(await c.read(0, 8192)).to.deep.equal(Buffer.concat([block(1), block(2)]));
  });

  it('gives the disks that nobody asks for to the least loaded hosts, and tells onHostFailure once', async () => {
    const onHostFailure = hook('failure', 'printf "%s|" "$@" "$FOREBAY_GUEST_DISKS" >>told');
    const cluster = await Cluster.of(box, ['a', 'b', 'c'], { onHostFailure });
    for (const [id, name] of [
      ['a', 'one'],
      ['a', 'two'],
      ['b', 'b1'],
      ['b', 'b2'],
    ])
      await cluster.create(id, name);
    await cluster.qemuIo('a', 'two', 'write -P 1 0 4k');
    await cluster.until('c', "b's load to be known", ({ hosts }) => hosts.find(({ id }) => id === 'b').disks === 2);
    await cluster.agents.a.kill();
    await cluster.untilOwned('one', 'c');
    expect(await cluster.untilOwned('two', 'c')).to.include({ dirtyBytes: 4096 });
    await waitFor('the hook', () => statSync(box.path('told'), { throwIfNoEntry: false })?.size > 0);
    expect(readFileSync(box.path('told'), 'utf8')).to.equal('a b; $(c)|a|one|two|two|');
    expect((await cluster.json('b', 'host', 'list')).absentHosts[0]).to.include({ id: 'a', state: 'failed' });
  });

  it('is refused, with the path named and the log kept, on a host that lacks the image', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    await box.must('mv', 'slow', 'away');
    expect((await cluster.run('a', 'disk', 'move', 'vm', '--host', 'b')).stderr).to.match(
      /host b has no .*slow\/vm.raw/,
    );
    await cluster.agents.a.kill();
    expect((await failureOf(cluster.connect('b', 'vm'))).message).to.match(
      /host b has no .*slow\/vm.raw.*The log is kept/,
    );
    expect((await cluster.disk('b', 'vm')).error).to.match(/slow\/vm.raw/);
    await box.must('mv', 'away', 'slow');
    await cluster.qemuIo('b', 'vm', 'read -P 1 0 4k');
  });
});
