# Sourced by the places that need a program of a certain release of Debian, whichever release the host has.
# The program is not installed. Its files are laid over /usr, in a mount namespace of the processes that need it.

# Usage: unpack_debian SUITE FOLDER PACKAGE...
# Unpacks packages, with all that they depend on, into FOLDER/files, unless that has been done.
unpack_debian() {
  local suite=$1 folder=$2 mirror package
  [ ! -e "$folder/ready" ] || return 0
  mkdir -p "$folder"/{files,apt/lists/partial,apt/archives/partial}
  mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI)' | grep '/debian/$' | sed -n 1p)
  echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >"$folder/apt/sources.list"
  local apt=(apt-get -qq -o Dir::Etc::sourcelist="$folder/apt/sources.list" -o Dir::Etc::sourceparts=-
    -o Dir::Cache="$folder/apt" -o Dir::State::lists="$folder/apt/lists" -o Dir::State::status=/dev/null
    -o APT::Sandbox::User=root)
  "${apt[@]}" update
  "${apt[@]}" install --download-only --no-install-recommends "${@:3}"
  for package in "$folder"/apt/archives/*.deb; do
    dpkg-deb --extract "$package" "$folder/files"
  done
  touch "$folder/ready"
}

# Usage, within a private mount namespace: lay_over_usr FOLDER
lay_over_usr() { mount -t overlay -o "lowerdir=$1/files/usr:/usr" none /usr; }
