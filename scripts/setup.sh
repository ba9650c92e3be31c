# Sourced as `. scripts/setup.sh` with $extra set: makes .venv if there is none,
# installs the project with that extra, and puts the environment on PATH.
# $venv names another folder, and $pins other releases than those in constraints.txt.
venv=${venv:-.venv}
[ -x "$venv/bin/python" ] || "${PYTHON:-python3}" -m venv "$venv"
export PATH="$PWD/$venv/bin:$PATH"
pins=${pins:-$(cat scripts/constraints.txt)}
wanted=$(cat setup.cfg - <<<"$pins" | cksum)
if [ "$(cat "$venv/installed-$extra" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing torchrisk[$extra] into $venv" >&2
    echo "$pins" >"$venv/constraints.txt"
    python -m pip install --quiet --constraint "$venv/constraints.txt" --editable ".[$extra]" || exit
    # pfhedge asks for NumPy 1, which JAX refuses, and it works with NumPy 2.
    # Stable-Baselines3 may ask for another PyTorch.
    case "$extra" in dev | benchmarks)
        python -m pip install --quiet --no-deps pfhedge==0.23.0 stable-baselines3==2.9.2 ;;
    esac
    # OpenTURNS, others' simulators and environments, and what importing those takes.
    if [ "$extra" = benchmarks ]; then
        python -m pip install --quiet --no-deps neuromancer==1.5.6 rotorpy==3.0.0 \
            bullet-safety-gym==1.4.0 sb3-contrib==2.9.2
        python -m pip install --quiet --constraint "$venv/constraints.txt" Box2D dill graphviz pygame-ce \
            lightning pybullet openturns plum-dispatch==1.7.3 pydot==1.4.2 pyts roma torchdiffeq torchsde wandb
    fi
    echo "$wanted" >"$venv/installed-$extra"
fi
