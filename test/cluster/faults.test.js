import { expect } from 'chai';
import { Cluster, freePort, startRedis } from '../support/cluster.js';
import { Load } from '../support/load.js';
import { eachInSandbox, SHORT_IO_TIMEOUT, waitFor } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('a cluster whose parts fail', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** A guest on each host. `expectUndisturbed` ends them. */
  async function loadAll(cluster, ids, pools) {
    const loads = await Promise.all(
      ids.map((id) => Load.create(cluster, id, `vm-${cluster.config.cluster}-${id}`, 'slow', pools)),
    );
    await Promise.all(loads.map((load, index) => load.startOn(ids[index])));
    return {
      progress: () => Promise.all(loads.map((load) => load.progress())),
      async expectUndisturbed() {
        await this.progress();
        for (const [index, load] of loads.entries()) {
          await load.finish(ids[index]);
          expect(load.model.failures).to.deep.equal([]);
          expect(await cluster.record(load.name)).to.include({ epoch: 1 });
        }
      },
    };
  }
  const ownDisk = async (cluster, id) => (await cluster.ask(id, { command: 'ownDisks' }))[0];
  const untilCoordinated = (cluster, id, afterTerm) =>
    cluster.until(
      id,
      'a new coordinator',
      (status) => status.coordinator !== null && status.term > afterTerm && status,
    );

  it('carries on while Redis is flushed, paused and stopped, and no disk changes hands', async () => {
    const cluster = await Cluster.of(box, ['a', 'b'], { destage: { window: '1s' } });
    const guests = await loadAll(cluster, ['a', 'b']);
    let { term } = await cluster.status('a');
    await cluster.redis.cli('flushall');
    ({ term } = await untilCoordinated(cluster, 'a', term));

    for (const [fail, mend] of [
      [() => cluster.redis.process.kill('SIGSTOP'), () => cluster.redis.process.kill('SIGCONT')],
      [() => cluster.redis.kill(), () => startRedis(box, { port: cluster.redis.port })],
    ]) {
      // A new term is above the last one that its winner has heard of, and b may be the winner.
      await untilCoordinated(cluster, 'b', term - 1);
      await fail();
      const status = await cluster.until(
        'a',
        'Redis to be missed',
        (it) => it.coordinator === null && it.datastores[0].hosts.length === 1 && it,
      );
      expect(status.hosts.map((host) => host.id)).to.deep.equal(['a', 'b']);
      const { destagedBytes } = await ownDisk(cluster, 'b');
      await guests.progress();
      await waitFor('destaging', async () => (await ownDisk(cluster, 'b')).destagedBytes > destagedBytes);
      await cluster.qemuIo('a', 'vm-test-b', 'read 0 4k');
      await mend();
      // A paused Redis may wake before the coordinator's place has lapsed, and then the term goes on.
      ({ term } = await untilCoordinated(cluster, 'a', cluster.redis.hasEnded ? term : term - 1));
    }
    await guests.expectUndisturbed();
  });

  it('takes a disk over without Redis', async () => {
    const cluster = await Cluster.of(box, ['a', 'b']);
    await cluster.create('a', 'vm');
    await cluster.qemuIo('a', 'vm', 'write -P 1 0 4k');
    await Promise.all([cluster.redis.kill(), cluster.agents.a.kill()]);
    await cluster.qemuIo('b', 'vm', 'read -P 1 0 4k');
  });

  it("elects another coordinator when a peer and then the coordinator are killed, and the others' guests notice nothing", async () => {
    const cluster = await Cluster.of(box, ['a']);
    await cluster.start('b', 'c', 'd');
    await cluster.must('c', 'coordinator', 'set-rate', 'slow', '6 mib / s');
    const guests = await loadAll(cluster, ['c', 'd']);
    const before = await cluster.json('d', 'coordinator', 'status');
    expect(before).to.include({ coordinator: 'a' });
    for (const id of ['b', 'a']) await cluster.agents[id].kill();
    // Each host learns the outcome at its own next campaign, and until then would pass a command on to a.
    const { coordinator, term } = await waitFor('both to know the new coordinator', async () => {
      const [c, d] = await Promise.all(['c', 'd'].map((id) => untilCoordinated(cluster, id, before.term)));
      return c.coordinator !== 'a' && c.coordinator === d.coordinator && c;
    });
    const other = coordinator === 'c' ? 'd' : 'c';
    expect(await cluster.json(other, 'coordinator', 'step-down')).to.deep.equal({ steppedDown: coordinator });
    const after = await untilCoordinated(cluster, other, term);
    expect(after).to.include({ coordinator: other });
    expect(after.datastores[0]).to.include({ setBytesPerSecond: 6 * 2 ** 20 });
    await guests.expectUndisturbed();
  });

  it('carries on through a Sentinel failover, with passwords', async () => {
    const secured = ['port PORT', 'requirepass secret', 'masterauth secret', 'repl-diskless-sync-delay 0'];
    const primary = await startRedis(box, { settings: secured });
    const replica = await startRedis(box, { settings: [...secured, `replicaof 127.0.0.1 ${primary.port}`] });
    await replica.until('it was in step', () => replica.stdout.includes('Finished with success'));
    const watching = [
      `monitor main 127.0.0.1 ${primary.port} 1`,
      'auth-pass main secret',
      // A replica that is slow for this long is not promoted, and the next try comes after twice the failover's timeout.
      'down-after-milliseconds main 2000',
      'failover-timeout main 10000',
    ];
    const settings = ['port PORT', 'requirepass watch', ...watching.map((line) => `sentinel ${line}`)];
    const sentinel = await startRedis(box, { settings, args: ['--sentinel'] });
    await sentinel.until('it knew the replica', () => sentinel.stdout.includes('+slave'));
    const redis = {
      sentinels: [`127.0.0.1:${sentinel.port}`],
      name: 'main',
      password: 'secret',
      sentinelPassword: 'watch',
    };
    const cluster = new Cluster(box, { redis });
    await cluster.start('a', 'b');
    const guests = await loadAll(cluster, ['a', 'b']);
    await primary.kill();
    await sentinel.until('the failover', () => sentinel.stdout.includes('+switch-master'));
    await waitFor(
      'commands to be relayed again',
      async () => (await cluster.disk('a', 'vm-test-b')).dirtyBytes !== null,
    );
    await cluster.until('b', 'a coordinator', (status) => status.coordinator !== null);
    await guests.expectUndisturbed();
  });

  it('reaches Redis over TLS, and only one whose certificate it trusts', async () => {
    const subject = ['-subj', '/CN=redis', '-addext', 'subjectAltName=IP:127.0.0.1'];
    await box.must(
      'openssl',
      'req',
      '-x509',
      '-newkey',
      'rsa:2048',
      '-nodes',
      '-keyout',
      'key.pem',
      '-out',
      'cert.pem',
      ...subject,
    );
    const port = await freePort();
    const files = ['cert-file cert.pem', 'key-file key.pem', 'ca-cert-file cert.pem'].map((line) => `tls-${line}`);
    await startRedis(box, { port, settings: ['port 0', 'tls-port PORT', 'requirepass p@ss', ...files] });
    const url = `rediss://:p%40ss@127.0.0.1:${port}`;
    await new Cluster(box, { redis: { url, tls: { ca: 'cert.pem', cert: 'cert.pem', key: 'key.pem' } } }).start(
      'a',
      'b',
    );
    const doubter = await new Cluster(box, { cluster: 'other', redis: url }).launch('c');
    await doubter.until('it warned', () => doubter.stderr.includes('self-signed'));
    expect(doubter.stderr).not.to.match(/p%40ss|p@ss/);
  });

  it('keeps two clusters apart that share a Redis, a pool, a catalog and their names for hosts and disks', async () => {
    const first = await Cluster.of(box, ['a']);
    const second = new Cluster(box, {
      cluster: 'other',
      redis: first.redis.url,
      datastores: { slow: { path: 'other' } },
    });
    const admin = ['--admin', 'unix:other.admin'];
    const agent = box.start(first.agents.a.process.spawnfile, [
      'agent',
      '--config',
      second.file,
      '--host-id',
      'a',
      '--listen',
      'unix:other.sock',
      ...admin,
    ]);
    await agent.until('it served', () => agent.stdout.includes('Serving'));
    for (const [cluster, id, byte] of [
      [first, 'a', 1],
      [second, 'other', 2],
    ]) {
      await cluster.create(id, 'vm');
      await cluster.qemuIo(id, 'vm', `write -P ${byte} 0 ${byte * 4}k`);
    }
    expect((await second.run('other', 'disk', 'add', 'theirs', '--image', 'slow/vm.raw')).stderr).to.match(
      /disk vm in cluster test/,
    );
    await second.must('other', 'disk', 'remove', 'vm');
    await second.until('other', 'its own coordinator', (status) => status.coordinator === 'a');
    expect((await first.status('a')).disks.map((disk) => disk.dirtyBytes)).to.deep.equal([4096]);
    await first.qemuIo('a', 'vm', 'read -P 1 0 4k');
  });

  it('serves the other disks while a datastore and a pool hang under many', async () => {
    const mounts = [await box.mountSmall('hung-slow', '64M'), await box.mountSmall('hung-ssd', '128M')];
    const cluster = await Cluster.of(box, ['a', 'b'], {
      pools: { ssd: { path: 'ssd', capacity: '256M' }, hung: { path: 'hung-ssd', capacity: '8M' } },
      datastores: { slow: { path: 'slow' }, hung: { path: 'hung-slow' } },
      destage: { window: '200ms' },
      ioTimeout: SHORT_IO_TIMEOUT,
    });
    const names = Array.from({ length: 24 }, (_, i) => `stuck${i}`);
    for (const [i, name] of names.entries())
      await cluster.create(
        'a',
        name,
        2 ** 20,
        i < 20 ? { datastore: 'hung', pools: ['ssd'] } : { datastore: 'slow', pools: ['hung'] },
      );
    const clients = await Promise.all(names.map((name) => cluster.connect('a', name)));
    const guests = await loadAll(cluster, ['a', 'b'], ['ssd']);
    for (const mount of mounts) await mount.freeze();
    // Each of these is a call of its own in a destage round, and together they outnumber the threads.
    const scatter = (client) =>
      Promise.all(Array.from({ length: 40 }, (_, i) => client.write(i * 4096, Buffer.alloc(512, 1))));
    await Promise.all(clients.slice(0, 20).map(scatter));
    for (const error of await Promise.all(clients.slice(20).map(scatter).map(failureOf)))
      expect(error).to.include({ code: 'EIO' });
    await guests.expectUndisturbed();
    for (const mount of mounts) await mount.thaw();
    await Promise.all(clients.map(scatter));
    await cluster.must('b', 'drain');
  });
});
