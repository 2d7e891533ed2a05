import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

/** The folders of `src`, top to bottom. Imports never point up this list. */
const LAYERS = [
  ['cli'],
  ['library'],
  ['sim'],
  ['agent'],
  ['cluster'],
  ['nbd'],
  ['disk'],
  ['destage', 'cache', 'snapshot', 'transfer'],
  ['log', 'catalog'],
  ['rate', 'placement'],
  ['io'],
];

/** The layers from here to `io` also run under simulation, so storage, time and chance must be passed in. */
const FIRST_SIMULATED_LAYER = LAYERS.findIndex((folders) => folders.includes('disk'));
const PASSED_IN = 'Use the files, clock and randomness of the Environment that is passed in.';

function layerRules(folders, depth) {
  const above = LAYERS.slice(0, depth).flat();
  const patterns = above.map((folder) => ({
    regex: `^(\\.\\./)+${folder}/`,
    message: `src/${folder} is a higher layer. Imports point down.`,
  }));
  const rules = { 'no-restricted-imports': ['error', { patterns }] };
  if (depth >= FIRST_SIMULATED_LAYER && !folders.includes('io')) {
    patterns.push({ regex: '^node:(fs|timers|crypto|net)', message: PASSED_IN });
    rules['no-restricted-globals'] = [
      'error',
      ...['setTimeout', 'setInterval', 'setImmediate', 'performance'].map((name) => ({ name, message: PASSED_IN })),
    ];
    rules['no-restricted-properties'] = [
      'error',
      { object: 'Date', property: 'now', message: PASSED_IN },
      { object: 'Math', property: 'random', message: PASSED_IN },
    ];
  }
  return { files: folders.map((folder) => `src/${folder}/**`), rules };
}

const BOUNDED = 'A hung mount would keep a thread for each such call. Use env.files, or src/io/bounded-fs.ts.';

/** Keeps storage calls from going round the limit for each device in `src/io/device-lanes.ts`. */
const boundedCalls = {
  files: ['src/**/*.ts'],
  ignores: [
    // The limit itself.
    'src/io/{batched-io,bounded-fs,descriptor,device-lanes,mounts,syscalls}.ts',
    // These run in commands of their own, which serve no disk.
    'src/agent/doctor/**',
    'src/cli/{program,simulate}.ts',
    'src/sim/trace/**',
    // These touch no storage: only the configuration, certificates and sockets.
    'src/agent/config/**',
    'src/frontend/runtime-directory.ts',
    'src/io/listen.ts',
    'src/nbd/{credentials,tls}.ts',
  ],
  rules: {
    '@typescript-eslint/no-restricted-imports': [
      'error',
      {
        patterns: [
          { regex: '^((node:)?fs(/promises)?|koffi)$', allowTypeImports: true, message: BOUNDED },
          {
            regex: '/syscalls\\.js$',
            allowImportNames: ['addressOf', 'exitAtOnce', 'isClockSynchronised', 'preferHugePages'],
            message: BOUNDED,
          },
        ],
      },
    ],
  },
};

export default defineConfig(
  { ignores: ['dist', '.cache', '.demo'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ['bin/*.js'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  LAYERS.map(layerRules),
  boundedCalls,
);
