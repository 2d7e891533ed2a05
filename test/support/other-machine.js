import { basename } from 'node:path';

/** A network namespace, wired to this one alone, whose programs an agent takes for another machine's. */
export async function otherMachine(box) {
  const name = `fb${basename(box.directory).slice(-6)}`;
  // The range that is set aside for tests of network devices.
  const network = `198.18.${process.pid % 256}`;
  const ip = (line) => box.asRoot('ip', ...line.split(' '));
  await ip(`netns add ${name}`);
  box.defer(() => ip(`netns delete ${name}`));
  await ip(`link add ${name} type veth peer name eth0 netns ${name}`);
  box.defer(() => ip(`link delete ${name}`));
  for (const line of [`address add ${network}.1/30 dev ${name}`, `link set ${name} up`]) await ip(line);
  for (const line of [`address add ${network}.2/30 dev eth0`, 'link set eth0 up']) await ip(`-n ${name} ${line}`);
  const start = (...words) => {
    const [command, ...args] = [...(process.getuid() === 0 ? [] : ['sudo']), 'ip', 'netns', 'exec', name, ...words];
    const child = box.start(command, args);
    // sudo passes this signal on, but not a kill.
    box.defer(() => child.stop());
    return child;
  };
  return { ownAddress: `${network}.1`, start };
}
